"""Count rows in cells around the components, and find the cells that hold more than the known groups can explain.

SPADES tells which groups are there, and roughly how much of each. Counting is more precise, but would credit a group
with any strangers near it. So each cell's rows count for the groups unless there are far too many, and then only the
expected number does.
"""

import numpy as np
import torch
from numpy import ndarray
from scipy.stats import chi2
from torch import Tensor

from ..em.gaussians import Gaussians
from ..em.rows import Rows

_SHELLS = (0.9, 0.99, 0.9995)  # a component's mass inside each border between its cells
# A cell may exceed its expected count by this share of it, because Gaussians describe a group only roughly,
_SLACK = np.array([0.5, 0.6, 1.0, 2.0])
_CHANCE = 3.0  # and by this many standard deviations
_STEPS = 12


class Cells:
    """A row's cell is its likeliest component, and the shell of that component in which it lies."""

    def __init__(self, mixture: Gaussians) -> None:
        self.mixture, self.count = mixture, len(mixture) * len(_SLACK)
        self._tops = mixture.log_heights
        self._borders = chi2.ppf(_SHELLS, mixture.dim) / 2

    def of(self, rows: Rows) -> Tensor:
        density, shares = rows.posterior(self.mixture)
        share, component = shares.max(0)
        drop = rows.tensor(self._tops)[component].sub_(density).sub_(share.log_())
        return torch.bucketize(drop, rows.tensor(self._borders)).add_(component, alpha=len(_SLACK))

    @staticmethod
    def outermost(cells: Tensor) -> Tensor:
        """Of the same components."""
        return cells - cells % len(_SLACK) + len(_SHELLS)


def count_out(counts: ndarray, spread: ndarray, start: ndarray) -> tuple[ndarray, ndarray]:
    """The shares of C groups in P samples, and their standard errors, each (P, C).

    Args:
        counts: the independent rows in each cell, (P, cells).
        spread: how each group's rows fall into the cells, (C, cells).
        start: the shares that SPADES found, (P, C). Its zeros stay.
    """
    n, slack = counts.sum(1, keepdims=True), np.tile(_SLACK, counts.shape[1] // len(_SLACK))
    rows = by_l2 = n * start
    for _ in range(_STEPS):
        # A group's core sets its expectations. Counting all its cells would understate them where a sample lacks the
        # clutter that the fit gave to that group.
        levels = np.maximum(by_l2, rows)
        most = levels @ spread
        crowded = counts > most * (1 + slack) + _CHANCE * np.sqrt(most + 1)
        expected = rows @ spread
        credited = np.where(crowded, np.minimum(most, counts), counts)
        rows = rows * ((credited / np.maximum(expected, 1e-300) * (expected > 1e-12)) @ spread.T)
    shares = rows / np.maximum(n, 1e-300)
    return shares, _errors(shares, spread, ~crowded) / np.sqrt(np.maximum(n, 1e-300))


def overlooked(counts: ndarray, spread: ndarray, shares: ndarray) -> ndarray:
    """The share of each component, (P, K), that the rows in its core show beyond those of the others.

    The L2 loss hardly sees a light, wide component beside a dense one of the same cluster.
    """
    n, cores = counts.sum(1, keepdims=True), slice(None, None, len(_SLACK))
    expected = (n * shares @ spread)[:, cores]
    excess = counts[:, cores] - expected
    clear = excess > _CHANCE * np.sqrt(expected + 1)
    return clear * excess / np.maximum(spread[:, cores].diagonal(), 0.1) / np.maximum(n, 1e-300)


def _errors(shares: ndarray, spread: ndarray, trusted: ndarray) -> ndarray:
    """For one row: the inverse information of the trusted cells, less what a fixed total takes away."""
    errors = np.zeros_like(shares)
    for part in np.array_split(np.arange(len(shares)), len(shares) * spread.size // 2**22 + 1):
        present = shares[part] > 0
        precision = trusted[part] / np.maximum(shares[part] @ spread, 1e-12)
        information = (spread * precision[:, None]) @ spread.T * (present[:, None] & present[..., None])
        # A row's worth of prior information bounds the error of a group whose cells are all crowded.
        information += np.eye(len(spread)) * np.where(present, 1e-3, 1)[:, None]
        variances = np.linalg.inv(information).diagonal(axis1=1, axis2=2) - shares[part] ** 2
        errors[part] = np.sqrt(np.maximum(variances, shares[part] * (1 - shares[part])).clip(0)) * present
    return errors
