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
        "constant": -6.94,
        "valley": 2.22,
        "waist": 1.55,
        "dip": 1.76,
        "alone": 4.39,
        "gulf": 3.12,
        "overlap": -0.19,
        "pieces": -0.8,
        "narrow": 2.24,
    },
    "border": {
        "constant": 0.86,
        "overlap": -2.51,
        "stretch": 2.37,
        "contrast": 0.41,
        "scant": -3.07,
        "components": -2.31,
        "thin": -1.18,
        "narrow": 4.91,
    },
    "community": {
        "links": -0.92,
        "copies": -1.7,
        "mixing": -1.66,
        "narrow": -5.92,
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
