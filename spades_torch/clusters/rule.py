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
        "constant": -3.18,
        "valley": 2.87,
        "dip": 1.54,
        "gulf": 2.98,
        "share": 0.17,
        "pieces": -1.38,
        "thin": -0.45,
        "wide": -2.56,
    },
    "border": {
        "constant": 3.7,
        "overlap": -1.85,
        "links": -0.38,
        "stretch": 2.44,
        "scant": -3.18,
        "pieces": -0.53,
        "components": -1.48,
        "thin": -1.02,
        "wide": -2.21,
    },
    "community": {
        "constant": -4.99,
        "links": -0.84,
        "dimension": 0.12,
        "copies": -1.54,
        "mixing": -1.67,
        "wide": 4.56,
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
