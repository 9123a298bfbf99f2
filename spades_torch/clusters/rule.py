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
        "constant": -4.96,
        "valley": 3.18,
        "dip": 2.32,
        "gulf": 4.74,
        "pieces": -1.53,
        "thin": -0.08,
        "wide": -2.26,
    },
    "border": {
        "constant": 6.19,
        "overlap": -2.65,
        "stretch": 2.38,
        "scant": -2.6,
        "components": -2.2,
        "thin": -1.53,
        "wide": -4.15,
    },
    "community": {
        "constant": -5.11,
        "links": -0.83,
        "copies": -1.3,
        "mixing": -1.53,
        "wide": 5.02,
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
