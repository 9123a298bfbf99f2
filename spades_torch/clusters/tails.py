"""Heavy tails for Gaussians, as layers of growing width. Clusters have them only when they label rows."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import softmax
from torch import Tensor

from ..data.passes import State
from ..em.forms import DENSE
from ..em.gaussians import Gaussians
from ..em.rows import Rows

_FLAT = 1e-7  # an eigenvalue of correlations


class Tails(NamedTuple):
    """All Gaussians have the same, so that none wins a far row by its tail alone."""

    scales: ndarray  # (S,): each layer's covariance over the core's
    shares: ndarray  # (S,)

    def export(self) -> State:
        return {"scales": self.scales.tolist(), "shares": self.shares.tolist()}

    @classmethod
    def restore(cls, saved: State) -> "Tails":
        return cls(*(np.array(saved[key]) for key in cls._fields))

    def layers(self, cores: Gaussians) -> Gaussians:
        """Core by core, a Gaussian for each layer. The cores are dense or diagonal."""
        count, scales = len(self.scales), np.tile(self.scales, len(cores))
        covariances = (cores.covariances.repeat(count, 0).T * scales).T
        weights = np.outer(cores.weights, self.shares).ravel()
        return Gaussians(weights, cores.means.repeat(count, 0), covariances, cores.form)

    def probabilities(self, layers: Gaussians, rows: Rows) -> Tensor:
        """Of the cores that have these layers, (K, n)."""
        return rows.posterior(layers)[1].unflatten(0, (-1, len(self.scales))).sum(1)

    def for_columns(self, before: Gaussians, after: Gaussians) -> "Tails":
        """For the same cores in fewer columns."""
        return self.with_flat_columns(_flat_columns(after) - _flat_columns(before))

    def with_flat_columns(self, more: int) -> "Tails":
        """The shares make up for each column without a width of its own, which thins the wider layers."""
        logs = np.log(np.maximum(self.shares, 1e-300)) + np.log(self.scales) * more / 2
        return self._replace(shares=softmax(logs))


def _flat_columns(cores: Gaussians) -> int:
    """The columns that are constant or linear in the others."""
    varies = (np.ptp(cores.means, axis=0) > 0) | (np.ptp(cores.variances, axis=0) > 0)
    within = cores.matrices[0][varies][:, varies]
    return int((~varies).sum() + (np.linalg.eigvalsh(DENSE.rescaled(within, within.diagonal() ** -0.5)) < _FLAT).sum())
