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
        "constant": -5.76,
        "valley": 2.57,
        "dip": 2.28,
        "pieces": -0.99,
        "rows": 0.19,
        "wide island": -2.34,
        "mixing": -3.9,
        "thin": -0.93,
    },
    "border": {
        "constant": 6.01,
        "overlap": -2.52,
        "links": -0.42,
        "stretch": 2.78,
        "share": 0.47,
        "rows": -0.34,
        "pieces": -0.39,
        "components": -1.48,
        "scant": -1.96,
        "wide": -3.7,
        "thin": -0.78,
    },
    "community": {
        "constant": -11.55,
        "separation": 2.09,
        "links": -0.37,
        "wide overlap": -2.01,
        "island": -3.46,
        "fewer": 0.52,
        "rows": 0.66,
        "wide": 5.13,
    },
}


def log_odds(features: Features, coefficients: Coefficients = COEFFICIENTS) -> ndarray:
    return np.logaddexp.reduce([_linear(features, terms) for terms in coefficients.values()])


def by_the_valley(features: Features) -> ndarray:
    """The log-odds of the first reason, without the neighbours' say."""
    return _linear(features, {name: value for name, value in COEFFICIENTS["valley"].items() if name in features})


def _linear(features: Features, terms: dict[str, float]) -> ndarray:
    return np.array(list(terms.values())) @ np.stack([features[name] for name in terms])
