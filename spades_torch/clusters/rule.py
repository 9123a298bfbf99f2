"""The one function that tells how likely two neighbouring groups of components are to be different clusters.

Three reasons can speak for that, and the strongest decides. Each has log-odds that are linear in a few features.
`docs/clusters.md` explains them, and `python -m experiments experiment=linkage experiment.folder=…` prints these.
"""

import math

import numpy as np
from numpy import ndarray

from .features.groups import Features, Groups, joined
from .tree import Join, Tree

Coefficients = dict[str, dict[str, float]]

COEFFICIENTS: Coefficients = {
    "valley": {
        "constant": -9.04,
        "valley": 2.18,
        "waist": 1.13,
        "dip": 2.96,
        "alone": 4.61,
        "gulf": 2.08,
        "pieces": -0.93,
        "narrow": 3.17,
    },
    "border": {
        "constant": 1.22,
        "overlap": -2.17,
        "stretch": 2.29,
        "contrast": 0.52,
        "scant": -2.99,
        "components": -2.24,
        "thin": -1.08,
        "narrow": 3.92,
    },
    "community": {"constant": -2.31, "links": -0.84, "neck": 1.68, "copies": -2.8, "mixing": -2.47, "planar": -4.56},
}


def as_matrix(coefficients: Coefficients) -> ndarray:
    """(reasons, features)."""
    return np.array([[terms.get(name, 0.0) for name in Features._fields] for terms in coefficients.values()])


def tree_of(groups: Groups, *reasons: str) -> Tree:
    """By these reasons, or by all."""
    steps = joined(groups, as_matrix({why: COEFFICIENTS[why] for why in reasons or COEFFICIENTS}))
    columns = groups.joints.pairs[steps.joints].tolist(), steps.depths.tolist(), steps.log_odds.tolist()
    return Tree.of([Join(first, second, depth, math.exp(odds)) for (first, second), depth, odds in zip(*columns)])
