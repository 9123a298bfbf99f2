"""The one function that tells how likely two neighbouring groups of components are to be different clusters.

Three reasons can speak for that, and their odds add up. Each has log-odds that are linear in a few features.
`docs/clusters.md` explains them, and `python -m experiments experiment=linkage folder=…` prints these coefficients.
"""

import numpy as np
from numpy import ndarray

from .groups import Features

Coefficients = dict[str, dict[str, float]]

COEFFICIENTS: Coefficients = {
    "valley": {
        "constant": -5.42,
        "valley": 3.22,
        "dip": 1.29,
        "pieces": -1.48,
        "rows": 0.28,
        "wide island": -2.12,
        "mixing": -5.42,
    },
    "border": {
        "constant": 4.94,
        "overlap": -2.17,
        "links": -0.52,
        "stretch": 2.88,
        "share": 0.55,
        "rows": -0.3,
        "components": -1.67,
        "wide": -3.25,
    },
    "community": {
        "constant": -10.69,
        "separation": 2.2,
        "links": -0.2,
        "wide overlap": -1.92,
        "island": -3.73,
        "fewer": 1.78,
        "rows": 0.51,
        "wide": 4.76,
    },
}


def log_odds(features: Features, coefficients: Coefficients = COEFFICIENTS) -> ndarray:
    reasons = [sum(value * features[name] for name, value in terms.items()) for terms in coefficients.values()]
    return np.logaddexp.reduce(reasons)


def by_the_valley(features: Features) -> ndarray:
    """The log-odds of the first reason, without the neighbours' say."""
    return sum(value * features[name] for name, value in COEFFICIENTS["valley"].items() if name in features)
