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
        "constant": -6.43,
        "valley": 2.68,
        "dip": 2.33,
        "pieces": -1.1,
        "rows": 0.3,
        "wide island": -2.39,
        "mixing": -4.56,
        "thin": -0.93,
    },
    "border": {
        "constant": 7.12,
        "overlap": -2.47,
        "links": -0.4,
        "stretch": 2.37,
        "share": 0.75,
        "rows": -0.29,
        "pieces": -0.52,
        "components": -1.68,
        "wide": -3.73,
        "thin": -0.81,
    },
    "community": {
        "constant": -10.95,
        "separation": 2.17,
        "links": -0.29,
        "wide overlap": -1.38,
        "island": -3.76,
        "fewer": 0.64,
        "rows": 0.53,
        "wide": 5.1,
    },
}


def log_odds(features: Features, coefficients: Coefficients = COEFFICIENTS) -> ndarray:
    return np.logaddexp.reduce([_linear(features, terms) for terms in coefficients.values()])


def by_the_valley(features: Features) -> ndarray:
    """The log-odds of the first reason, without the neighbours' say."""
    return _linear(features, {name: value for name, value in COEFFICIENTS["valley"].items() if name in features})


def _linear(features: Features, terms: dict[str, float]) -> ndarray:
    return np.array(list(terms.values())) @ np.stack([features[name] for name in terms])
