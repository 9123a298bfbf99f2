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
        "constant": -5.87,
        "valley": 2.49,
        "dip": 2.14,
        "gulf": 3.03,
        "pieces": -1.09,
        "rows": 0.28,
        "wide island": -2.37,
        "mixing": -4.24,
        "thin": -0.91,
    },
    "border": {
        "constant": 5.35,
        "overlap": -2.53,
        "links": -0.48,
        "stretch": 3.04,
        "share": 0.5,
        "rows": -0.36,
        "pieces": -0.33,
        "components": -1.26,
        "scant": -1.91,
        "wide": -3.44,
        "thin": -0.85,
    },
    "community": {
        "constant": -12.34,
        "separation": 2.18,
        "links": -0.28,
        "wide overlap": -2.09,
        "island": -3.49,
        "fewer": 1.01,
        "rows": 0.74,
        "wide": 5.32,
    },
}


def log_odds(features: Features, coefficients: Coefficients = COEFFICIENTS) -> ndarray:
    return np.logaddexp.reduce([_linear(features, terms) for terms in coefficients.values()])


def by_the_valley(features: Features) -> ndarray:
    """The log-odds of the first reason, without the neighbours' say."""
    return _linear(features, {name: value for name, value in COEFFICIENTS["valley"].items() if name in features})


def _linear(features: Features, terms: dict[str, float]) -> ndarray:
    return np.array(list(terms.values())) @ np.stack([features[name] for name in terms])
