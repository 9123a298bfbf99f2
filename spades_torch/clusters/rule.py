"""The one function that tells how likely two neighbouring groups of components are to be different clusters.

Three reasons can speak for that, and their odds add up. Each has log-odds that are linear in a few features.
`docs/clusters.md` explains them, and `python -m experiments experiment=linkage folder=…` prints these coefficients.
"""

import numpy as np
from numpy import ndarray

from .features.groups import Features

Coefficients = dict[str, dict[str, float]]

COEFFICIENTS: Coefficients = {
    "valley": {
        "constant": -5.51,
        "valley": 2.68,
        "dip": 1.8,
        "pieces": -1.2,
        "rows": 0.27,
        "wide island": -1.98,
        "mixing": -6.81,
    },
    "border": {
        "constant": 5.05,
        "overlap": -2.06,
        "links": -0.5,
        "stretch": 2.85,
        "share": 0.5,
        "rows": -0.34,
        "components": -1.75,
        "wide": -3.34,
    },
    "community": {
        "constant": -10.87,
        "separation": 2.23,
        "links": -0.18,
        "wide overlap": -2.04,
        "island": -3.84,
        "fewer": 1.75,
        "rows": 0.52,
        "wide": 4.96,
    },
}


def log_odds(features: Features, coefficients: Coefficients = COEFFICIENTS) -> ndarray:
    return np.logaddexp.reduce([_linear(features, terms) for terms in coefficients.values()])


def by_the_valley(features: Features) -> ndarray:
    """The log-odds of the first reason, without the neighbours' say."""
    return _linear(features, {name: value for name, value in COEFFICIENTS["valley"].items() if name in features})


def _linear(features: Features, terms: dict[str, float]) -> ndarray:
    return np.array(list(terms.values())) @ np.stack([features[name] for name in terms])
