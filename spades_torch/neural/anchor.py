"""A fit's components as fixed coordinates, in which each is a standard normal.

A module that learns in these coordinates starts with parameters of zero. A step then moves each component by a share
of its own width, however thin it is, and a covariance of many columns needs no free matrix.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..em.forms import Blended, LowRank
from ..em.forms.spikes import Spikes
from ..em.gaussians import Gaussians
from ..export.distribution import log_weights


class Whitening(NamedTuple):
    """Divide by `scale`, and then by `stretches` along orthonormal `axes`. Any leading sizes are of components."""

    centre: Tensor  # (..., d)
    scale: Tensor  # (..., d)
    axes: Tensor  # (..., r, d)
    stretches: Tensor  # (..., r)

    def whiten(self, rows: Tensor) -> Tensor:
        return self._stretched((rows - self.centre) / self.scale, 1 / self.stretches)

    def colour(self, white: Tensor) -> Tensor:
        """The inverse of `whiten`, but for the centre."""
        return self._stretched(white, self.stretches) * self.scale

    def log_volume(self) -> Tensor:  # no property, which torch 2.4 cannot compile in a named tuple
        return self.scale.log().sum(-1) + self.stretches.log().sum(-1)

    def _stretched(self, rows: Tensor, factors: Tensor) -> Tensor:
        if not factors.shape[-1]:
            return rows
        with torch.autocast(rows.device.type, enabled=False):  # half precision would lose thin components
            along = torch.einsum("...d,...rd->...r", rows, self.axes) * (factors - 1)
            return rows + torch.einsum("...r,...rd->...d", along, self.axes)


class Anchor(NamedTuple):
    log_weights: Tensor  # (K,)
    shared: Whitening
    own: Whitening  # for each component, after the shared one

    @classmethod
    def of(cls, mixture: Gaussians) -> "Anchor":
        """In float64 on the host."""
        form, centre = mixture.form, mixture.weights @ mixture.means
        parts = _blended if isinstance(form, Blended) else _low_rank if isinstance(form, LowRank) else _plain
        common, own = parts(mixture)
        shared = Whitening(*map(_tensor, (centre, *common)))
        means = shared.whiten(_tensor(mixture.means))
        return cls(_tensor(log_weights(mixture)), shared, Whitening(means, *map(_tensor, own)))

    def whiten(self, rows: Tensor) -> Tensor:
        """From (..., 1 or K, d) to (..., K, d)."""
        return self.own.whiten(self.shared.whiten(rows))

    def colour(self, white: Tensor) -> Tensor:
        """From (..., K, d) to deviations from the components' means."""
        return self.shared.colour(self.own.colour(white))

    @property
    def means(self) -> Tensor:
        return self.shared.colour(self.own.centre) + self.shared.centre

    def log_volumes(self) -> Tensor:
        return self.shared.log_volume() + self.own.log_volume()

    def parts(self, prefix: str = "") -> dict[str, Tensor]:
        found = {
            f"{prefix}{which}_{name}": part for which in _BOTH for name, part in getattr(self, which)._asdict().items()
        }
        return {f"{prefix}log_weights": self.log_weights, **found}

    @classmethod
    def of_parts(cls, parts: dict[str, Tensor], prefix: str = "") -> "Anchor":
        both = (Whitening(*(parts[f"{prefix}{which}_{name}"] for name in Whitening._fields)) for which in _BOTH)
        return cls(parts[f"{prefix}log_weights"], *both)


_BOTH = "shared", "own"
_Parts = tuple[ndarray, ndarray, ndarray]  # a scale, axes and stretches


def _tensor(array: ndarray) -> Tensor:
    return torch.tensor(np.array(array), dtype=torch.float64, device="cpu")


def _plain(mixture: Gaussians) -> tuple[_Parts, _Parts]:
    k, d = mixture.means.shape
    scale = np.sqrt(mixture.weights @ mixture.variances)
    if not mixture.form.correlated:
        own = np.sqrt(mixture.variances) / scale, np.zeros((k, 0, d)), np.zeros((k, 0))
        return (scale, np.zeros((0, d)), np.zeros(0)), own

    # Singular values of roots keep twice the digits of a thin direction that eigenvalues of matrices would.
    roots = np.linalg.cholesky(mixture.matrices) / scale[:, None]
    axes, stretches, _ = np.linalg.svd(np.hstack(roots * np.sqrt(mixture.weights)[:, None, None]), False)
    own_axes, own_stretches, _ = np.linalg.svd((axes / stretches) @ axes.T @ roots)
    return (scale, axes.T, stretches), (np.ones((k, d)), own_axes.transpose(0, 2, 1), own_stretches)


def _low_rank(mixture: Gaussians) -> tuple[_Parts, _Parts]:
    (k, d), form = mixture.means.shape, mixture.form
    assert isinstance(form, LowRank)
    scale = np.sqrt(form.noise)
    axes, lengths, _ = np.linalg.svd(form.loadings(mixture.covariances) / scale[:, None], False)
    return (scale, np.zeros((0, d)), np.zeros(0)), (np.ones((k, d)), axes.transpose(0, 2, 1), np.hypot(lengths, 1))


def _blended(mixture: Gaussians) -> tuple[_Parts, _Parts]:
    form = mixture.form
    assert isinstance(form, Blended)
    varying, scale = form.constants == 0, np.sqrt(form.constants)
    scale[varying] = form.scale
    level, axes, stretches = (part[0] for part in _padded(form.shared.spikes, varying))
    return (scale * level, axes, stretches), _padded(form.own[mixture.covariances.ravel()], varying)


def _padded(spikes: Spikes, varying: ndarray) -> _Parts:
    """With as many axes for each matrix, in all the columns."""
    k, most = len(spikes.ranks), spikes.ranks.max()
    places = spikes.owners, np.arange(len(spikes.owners)) - spikes.edges[spikes.owners]
    axes, stretches = np.zeros((k, most, len(varying))), np.ones((k, most))
    axes[places[0][:, None], places[1][:, None], np.flatnonzero(varying)] = spikes.directions
    stretches[places] = np.sqrt(spikes.variances / spikes.levels[spikes.owners])
    return np.where(varying, np.sqrt(spikes.levels)[:, None], 1), axes, stretches
