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
        "constant": -3.71,
        "valley": 2.64,
        "dip": 1.51,
        "gulf": 3.93,
        "pieces": -1.02,
        "thin": -0.78,
        "wide": -2.76,
    },
    "border": {
        "constant": 5.56,
        "overlap": -2.55,
        "stretch": 1.92,
        "scant": -2.4,
        "components": -1.73,
        "thin": -1.27,
        "wide": -3.54,
    },
    "community": {
        "constant": -4.85,
        "links": -0.8,
        "copies": -1.48,
        "mixing": -1.66,
        "wide": 4.71,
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
