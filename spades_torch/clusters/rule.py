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
        "constant": -8.87,
        "valley": 2.23,
        "waist": 1.12,
        "dip": 2.77,
        "alone": 5.1,
        "gulf": 1.43,
        "pieces": -0.98,
        "narrow": 3.22,
    },
    "border": {
        "constant": 0.92,
        "overlap": -2.22,
        "stretch": 2.37,
        "contrast": 0.52,
        "scant": -3.02,
        "components": -2.18,
        "thin": -1.18,
        "narrow": 4.22,
    },
    "community": {"constant": -2.32, "links": -0.82, "neck": 1.72, "copies": -2.97, "mixing": -2.5, "planar": -4.37},
}


def as_matrix(coefficients: Coefficients) -> ndarray:
    """(reasons, features)."""
    return np.array([[terms.get(name, 0.0) for name in Features._fields] for terms in coefficients.values()])


def tree_of(groups: Groups, *reasons: str) -> Tree:
    """By these reasons, or by all."""
    steps = joined(groups, as_matrix({why: COEFFICIENTS[why] for why in reasons or COEFFICIENTS}))
    columns = groups.joints.pairs[steps.joints].tolist(), steps.depths.tolist(), steps.log_odds.tolist()
    return Tree.of([Join(first, second, depth, math.exp(odds)) for (first, second), depth, odds in zip(*columns)])
