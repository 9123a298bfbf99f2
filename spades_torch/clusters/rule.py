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
        "constant": -7.1,
        "valley": 2.87,
        "dip": 2.12,
        "pieces": -1.42,
        "rows": 0.49,
        "wide island": -2.0,
        "mixing": -6.1,
    },
    "border": {
        "constant": 6.36,
        "overlap": -2.23,
        "links": -0.39,
        "stretch": 2.22,
        "share": 0.51,
        "rows": -0.32,
        "components": -2.11,
        "wide": -3.4,
    },
    "community": {
        "constant": -11.17,
        "separation": 2.35,
        "links": -0.26,
        "wide overlap": -1.37,
        "island": -3.78,
        "fewer": 0.91,
        "rows": 0.59,
        "wide": 4.81,
    },
}


def log_odds(features: Features, coefficients: Coefficients = COEFFICIENTS) -> ndarray:
    return np.logaddexp.reduce([_linear(features, terms) for terms in coefficients.values()])


def by_the_valley(features: Features) -> ndarray:
    """The log-odds of the first reason, without the neighbours' say."""
    return _linear(features, {name: value for name, value in COEFFICIENTS["valley"].items() if name in features})


def _linear(features: Features, terms: dict[str, float]) -> ndarray:
    return np.array(list(terms.values())) @ np.stack([features[name] for name in terms])
