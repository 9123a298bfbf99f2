"""The one function that tells how likely two neighbouring groups of components are to be different clusters.

Three reasons can speak for that, and their odds add up. Each has log-odds that are linear in a few features.
`docs/clusters.md` explains them, and `python -m experiments experiment=linkage experiment.folder=…` prints these.
"""

import numpy as np
from numpy import ndarray

from .features.groups import Features

Coefficients = dict[str, dict[str, float]]

COEFFICIENTS: Coefficients = {
    "valley": {
        "constant": -7.96,
        "valley": 2.7,
        "dip": 2.65,
        "pieces": -1.36,
        "rows": 0.56,
        "wide island": -1.94,
        "mixing": -4.68,
    },
    "border": {
        "constant": 7.04,
        "overlap": -2.33,
        "links": -0.4,
        "stretch": 1.85,
        "share": 0.58,
        "rows": -0.33,
        "pieces": -0.78,
        "components": -1.78,
        "wide": -3.55,
    },
    "community": {
        "constant": -10.8,
        "separation": 2.31,
        "links": -0.27,
        "wide overlap": -1.36,
        "island": -3.88,
        "fewer": 0.81,
        "rows": 0.54,
        "wide": 4.73,
    },
}


def log_odds(features: Features, coefficients: Coefficients = COEFFICIENTS) -> ndarray:
    return np.logaddexp.reduce([_linear(features, terms) for terms in coefficients.values()])


def by_the_valley(features: Features) -> ndarray:
    """The log-odds of the first reason, without the neighbours' say."""
    return _linear(features, {name: value for name, value in COEFFICIENTS["valley"].items() if name in features})


def _linear(features: Features, terms: dict[str, float]) -> ndarray:
    return np.array(list(terms.values())) @ np.stack([features[name] for name in terms])
