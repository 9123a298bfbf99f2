"""How far two whole groups of components thin out between them, seen along the line that parts them best.

A single joint knows only the two components that meet there. A broad, shallow valley between two large populations
shows far more clearly in all of their rows. That dip is their *neck*. But so seen, the halves of a ring have one too.
Their *waist* is what the neck has beyond their bend, which is the density that a Gaussian for each would lose.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...em.forms import DENSE
from .lines import Lines

_PLACES = np.linspace(0, 1, 13)  # from one group's mean to the other's
_BLUR = 0.75 * _PLACES[1]  # so that no narrow component falls between two places
_DOUBT = 3  # rows that the pooled covariance counts for, so that a component of very few is no spike
_LEAST_VARIANCE = 1e-6  # in the neighbours' metric, for axes along which no component varies


class Shapes(NamedTuple):
    """Of the components."""

    counts: ndarray  # (K,)
    means: ndarray  # (K, d)
    covariances: ndarray  # (K, d, d)
    log_volumes: ndarray  # (K,): half of the log-determinants

    @classmethod
    def seen(cls, lines: Lines, counts: ndarray) -> "Shapes":
        """From the rows on their leading axes. Bends cannot be told there, so no two groups have a waist."""
        rows, means, covariances = lines.on_leading_axes().moments(np.arange(len(counts)))
        pooled = np.average(covariances, 0, rows) + _LEAST_VARIANCE * np.eye(means.shape[1])
        own = (rows / (rows + _DOUBT))[:, None, None]
        return cls(counts, means, own * covariances + (1 - own) * pooled, np.full(len(counts), -np.inf))

    def neck_and_waist(self, first: ndarray, second: ndarray) -> tuple[float, float]:
        """In log-density, for the groups with these components, each (K,)."""
        counts, means, covariances, log_volumes = (part[first | second] for part in self)
        sides = np.stack([first, second])[:, first | second]
        shares = sides * counts / (sides @ counts)[:, None]
        centres, mass = shares @ means, shares.sum(0) / 2
        gaps = means - sides.T @ centres
        pooled = DENSE.steadied(np.tensordot(mass, covariances, 1) + (gaps.T * mass) @ gaps)
        line = np.linalg.solve(pooled, centres[1] - centres[0])  # Fisher's
        line /= line @ (centres[1] - centres[0]) + 1e-300

        places, variances = (means - centres[0]) @ line, covariances @ line @ line + _BLUR**2
        heights = np.exp(-((_PLACES[:, None] - places) ** 2) / variances / 2) @ (counts / np.sqrt(variances)) + 1e-300
        peaks = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
        neck = float((np.log(peaks) - np.log(heights)).max())
        bend = np.linalg.slogdet(pooled)[1] / 2 - mass @ (log_volumes - np.log(2 * mass))
        return neck, max(neck - max(bend, 0.0), 0.0)
