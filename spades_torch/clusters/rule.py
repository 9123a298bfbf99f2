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
        "constant": -7.02,
        "valley": 2.05,
        "waist": 0.86,
        "dip": 2.59,
        "alone": 4.13,
        "gulf": 1.83,
        "pieces": -1.02,
        "narrow": 2.27,
    },
    "border": {
        "constant": 2.09,
        "overlap": -2.14,
        "stretch": 1.93,
        "contrast": 0.51,
        "scant": -2.97,
        "components": -2.21,
        "thin": -1.08,
        "narrow": 3.01,
    },
    "community": {
        "constant": -3.84,
        "links": -1.0,
        "neck": 1.91,
        "dimension": 0.68,
        "copies": -2.63,
        "mixing": -1.67,
        "narrow": -3.22,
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
