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
        "constant": -6.8,
        "valley": 2.39,
        "waist": 1.51,
        "dip": 1.7,
        "alone": 3.78,
        "gulf": 3.22,
        "overlap": -0.11,
        "pieces": -0.84,
        "narrow": 1.86,
    },
    "border": {
        "constant": 1.52,
        "overlap": -2.72,
        "stretch": 2.39,
        "contrast": 0.43,
        "scant": -3.3,
        "components": -2.4,
        "thin": -1.36,
        "narrow": 4.63,
    },
    "community": {
        "links": -0.86,
        "copies": -1.59,
        "mixing": -2.09,
        "narrow": -5.65,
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
