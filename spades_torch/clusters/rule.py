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
        "constant": -7.33,
        "valley": 1.58,
        "waist": 0.9,
        "dip": 2.56,
        "alone": 4.35,
        "gulf": 2.02,
        "pieces": -0.84,
        "narrow": 2.92,
    },
    "border": {
        "constant": 2.21,
        "overlap": -2.31,
        "stretch": 1.91,
        "contrast": 0.55,
        "scant": -3.07,
        "components": -2.18,
        "thin": -0.94,
        "narrow": 3.07,
    },
    "community": {
        "constant": -4.64,
        "links": -1.12,
        "neck": 1.99,
        "dimension": 1.14,
        "copies": -2.55,
        "mixing": -1.94,
        "narrow": -3.43,
    },
}


def as_matrix(coefficients: Coefficients) -> ndarray:
    """(reasons, features)."""
    return np.array([[terms.get(name, 0.0) for name in Features._fields] for terms in coefficients.values()])


def tree_of(groups: Groups, *reasons: str) -> Tree:
    """By these reasons, or by all."""
    steps = joined(groups, as_matrix({why: COEFFICIENTS[why] for why in reasons or COEFFICIENTS}))
    columns = groups.joints.pairs[steps.joints].tolist(), steps.depths.tolist(), steps.log_odds.tolist()
    return Tree.of([Join(first, second, depth, math.exp(odds)) for (first, second), depth, odds in zip(*columns)])
