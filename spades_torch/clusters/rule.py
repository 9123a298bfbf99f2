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
        "constant": -6.8,
        "valley": 2.83,
        "dip": 2.08,
        "pieces": -1.45,
        "rows": 0.47,
        "wide island": -2.03,
        "mixing": -7.07,
    },
    "border": {
        "constant": 6.52,
        "overlap": -2.18,
        "links": -0.4,
        "stretch": 2.07,
        "share": 0.51,
        "rows": -0.37,
        "components": -2.09,
        "wide": -3.59,
    },
    "community": {
        "constant": -11.29,
        "separation": 2.34,
        "links": -0.25,
        "wide overlap": -1.43,
        "island": -3.91,
        "fewer": 0.9,
        "rows": 0.59,
        "wide": 5.0,
    },
}


def log_odds(features: Features, coefficients: Coefficients = COEFFICIENTS) -> ndarray:
    return np.logaddexp.reduce([_linear(features, terms) for terms in coefficients.values()])


def by_the_valley(features: Features) -> ndarray:
    """The log-odds of the first reason, without the neighbours' say."""
    return _linear(features, {name: value for name, value in COEFFICIENTS["valley"].items() if name in features})


def _linear(features: Features, terms: dict[str, float]) -> ndarray:
    return np.array(list(terms.values())) @ np.stack([features[name] for name in terms])
