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
        "constant": -6.29,
        "valley": 2.54,
        "dip": 2.18,
        "pieces": -1.11,
        "rows": 0.33,
        "wide island": -2.94,
        "mixing": -3.91,
        "thin": -0.72,
    },
    "border": {
        "constant": 5.92,
        "overlap": -2.54,
        "links": -0.46,
        "stretch": 2.81,
        "share": 0.55,
        "rows": -0.34,
        "pieces": -0.45,
        "components": -1.29,
        "scant": -1.83,
        "wide": -3.45,
        "thin": -0.94,
    },
    "community": {
        "constant": -11.88,
        "separation": 2.09,
        "links": -0.16,
        "wide overlap": -1.94,
        "island": -4.0,
        "fewer": 1.28,
        "rows": 0.69,
        "wide": 5.27,
    },
}


def log_odds(features: Features, coefficients: Coefficients = COEFFICIENTS) -> ndarray:
    return np.logaddexp.reduce([_linear(features, terms) for terms in coefficients.values()])


def by_the_valley(features: Features) -> ndarray:
    """The log-odds of the first reason, without the neighbours' say."""
    return _linear(features, {name: value for name, value in COEFFICIENTS["valley"].items() if name in features})


def _linear(features: Features, terms: dict[str, float]) -> ndarray:
    return np.array(list(terms.values())) @ np.stack([features[name] for name in terms])
