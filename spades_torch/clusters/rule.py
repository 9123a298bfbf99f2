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
        "constant": -6.93,
        "valley": 1.59,
        "waist": 0.91,
        "dip": 2.37,
        "alone": 4.37,
        "gulf": 0.9,
        "pieces": -0.83,
        "narrow": 2.61,
    },
    "border": {
        "constant": 2.12,
        "overlap": -2.34,
        "stretch": 2.21,
        "contrast": 0.49,
        "scant": -2.79,
        "components": -2.26,
        "thin": -1.3,
        "narrow": 3.31,
    },
    "community": {
        "constant": -5.08,
        "links": -1.14,
        "neck": 2.03,
        "dimension": 1.07,
        "copies": -2.89,
        "mixing": -1.64,
        "narrow": -2.96,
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
