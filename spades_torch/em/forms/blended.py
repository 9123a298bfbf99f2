"""Covariances that share one matrix, and differ from it in volume and along directions of their own."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..chunks import BLOCK_VALUES
from .base import Array, Form
from .dense import DENSE, MAX_DENSE_VALUES
from .spikes import Spikes, like

_SHARED = -1  # the place of the shared matrix alone, among the components' covariances
_LEAST_SHARE = 1e-12  # of the largest eigenvalue; a smaller one is rounding
_PARTS, _FIELDS = ("shared", "own"), ("levels", "ranks", "variances", "directions")


@dataclass(frozen=True, eq=False)
class Shared:
    """The matrix S M S, for S = diag(scale) and the single matrix M of `spikes`."""

    scale: ndarray
    spikes: Spikes

    @classmethod
    def diagonal(cls, variances: ndarray) -> "Shared":
        return cls(np.sqrt(variances), Spikes.identity(len(variances)))

    @property
    def log_determinant(self) -> float:
        return float(2 * np.log(self.scale).sum() + self.spikes.log_determinants[0])

    def diagonal_of(self, exponent: float) -> ndarray:
        """The diagonal of the matrix, or for −1 of its inverse, (d,)."""
        level, spikes = self.spikes.levels[0] ** exponent, self.spikes
        return (level + (spikes.variances**exponent - level) @ spikes.directions**2) * self.scale ** (2 * exponent)

    def whiten(self, rows: Array) -> Array:
        """For rows, (..., d)."""
        if 2 * self.spikes.ranks[0] > len(self.scale):  # one product is then less work than two
            return rows @ like(rows, self._whitening)
        return self.spikes.power(0, -0.5, rows / like(rows, self.scale))

    def colour(self, rows: Array) -> Array:
        return self.spikes.power(0, 0.5, rows) * like(rows, self.scale)

    @cached_property
    def _whitening(self) -> ndarray:
        return self.spikes.power(0, -0.5, np.diag(1 / self.scale))


class Blended(Form):
    """Once the shared matrix has whitened the columns that vary, the k-th covariance is the k-th of some `Spikes`.

    Their ranks differ, so the form holds them all, and a covariance, (1, 1), is only its place among them. So is its
    factor. Directions are kept in single precision, which halves a file, and made orthonormal again for use.

    Args:
        constants: the variance of each column that does not vary, and 0 for the others, (D,).
        hasty: as in `Spikes.distances`. It serves while a fit is under way; a fitted model is exact.
    """

    correlated = True

    def __init__(self, scale: ndarray, shared: Spikes, own: Spikes, constants: ndarray, hasty: bool = False) -> None:
        self.scale, self.constants, self.hasty = scale, constants, hasty
        self.stored = [replace(part, directions=part.directions.astype(np.float32)) for part in (shared, own)]
        self._varying, self._fixed = np.flatnonzero(constants == 0), np.flatnonzero(constants)

    @cached_property
    def shared(self) -> Shared:
        return Shared(self.scale, self.stored[0].orthonormal())

    @cached_property
    def own(self) -> Spikes:
        """The last is a ball of the typical volume, which stands for the shared matrix alone."""
        own = self.stored[1].orthonormal()
        typical = np.exp(own.log_determinants.mean() / len(self.scale))
        return replace(own, levels=np.r_[own.levels, typical], ranks=np.r_[own.ranks, 0])

    @property
    def covariances(self) -> ndarray:
        """All that the form holds."""
        return np.arange(len(self.stored[1].ranks)).reshape(-1, 1, 1)

    def export(self) -> dict[str, ndarray]:
        parts = {
            f"{part}_{name}": getattr(spikes, name) for part, spikes in zip(_PARTS, self.stored) for name in _FIELDS
        }
        return {"scale": self.scale, "constants": self.constants, **parts}

    @classmethod
    def restore(cls, saved: dict[str, ndarray], hasty: bool = False) -> "Blended":
        shared, own = (Spikes(*(saved[f"{part}_{name}"] for name in _FIELDS)) for part in _PARTS)
        return cls(saved["scale"], shared, own, saved["constants"], hasty)

    def is_valid(self) -> bool:
        d, (shared, own) = len(self._varying), self.stored
        columns = self.scale.shape == (d,) and (self.scale > 0).all() and (self.constants >= 0).all()
        return bool(columns and len(shared.ranks) == 1 and shared.is_valid(d) and own.is_valid(d))

    def with_constants(self, constants: ndarray) -> "Blended":
        return Blended(self.scale, self.stored[0], self.stored[1], constants)

    def including(self, matrices: ndarray, most: ndarray) -> tuple["Blended", ndarray]:
        """The form with further covariances, (K, D, D), of at `most` so many directions each, and their places."""
        inside = matrices[:, self._varying[:, None], self._varying]
        variances, axes = np.linalg.eigh(self.shared.whiten(self.shared.whiten(inside).swapaxes(1, 2)))
        (k, d), own = variances.shape, self.stored[1]
        variances = np.maximum(variances, _LEAST_SHARE * variances[:, -1:])
        directions = axes[..., ::-1].swapaxes(1, 2).reshape(-1, d)
        more = Spikes(variances[:, 0], np.full(k, d), variances[:, ::-1].ravel(), directions).leading(most)
        both = Spikes(*(np.concatenate([getattr(part, name) for part in (own, more)]) for name in _FIELDS))
        form = Blended(self.scale, self.stored[0], both, self.constants)
        return form, form.covariances[len(own.ranks) :]

    def rescaled(self, ratio: ndarray) -> "Blended":
        """Once each column is multiplied by its `ratio`, (D,)."""
        scale, constants = self.scale * ratio[self._varying], self.constants * ratio**2
        return Blended(scale, self.stored[0], self.stored[1], constants, self.hasty)

    def variances(self, covariances: ndarray) -> ndarray:
        return self._variances[self._places(covariances)]

    @cached_property
    def _variances(self) -> ndarray:
        own = self.own
        excess = self.shared.colour(own.directions) ** 2 * (own.variances - own.levels[own.owners])[:, None]
        variances = np.tile(self.constants, (len(own.ranks), 1))
        along = np.stack([excess[start:stop].sum(0) for start, stop in pairwise(own.edges)])
        variances[:, self._varying] = np.outer(own.levels, self.shared.diagonal_of(1)) + along
        return variances

    def matrices(self, covariances: ndarray) -> ndarray:
        count, width = len(covariances), len(self.constants)
        if count * width**2 > MAX_DENSE_VALUES:
            raise ValueError(
                f"This needs the {count} blended covariances as matrices of {width} columns, which are over the 2 GB "
                "limit. Fit with covariance_type='low_rank', or with a lower max_components."
            )
        return self.of_columns(covariances, np.arange(width))[0]

    def seen_along(self, covariances: ndarray, view: ndarray) -> ndarray:
        own, white = self.own, self.shared.spikes.power(0, 0.5, view[self._varying].T * self.scale)
        common, fixed = white @ white.T, (view[self._fixed].T * self.constants[self._fixed]) @ view[self._fixed]
        matrices = np.empty((len(covariances), *common.shape))
        for matrix, k in zip(matrices, self._places(covariances)):
            span = slice(own.edges[k], own.edges[k + 1])
            loadings = white @ own.directions[span].T * np.sqrt(np.maximum(own.variances[span] - own.levels[k], 0))
            matrix[:] = own.levels[k] * common + loadings @ loadings.T + fixed
        return matrices

    def factors(self, covariances: ndarray) -> ndarray:
        return covariances

    def log_determinants(self, factors: ndarray) -> ndarray:
        common = self.shared.log_determinant + np.log(self.constants[self._fixed]).sum()
        return self.own.log_determinants[self._places(factors)] + common

    def whiten(self, factors: Array, gaps: Array) -> Array:
        """For one factor, and gaps (D, n). The columns that vary come first in the result."""
        (k,), (inside, outside) = self._places(factors), self._parts(gaps.T)
        parts = self.own.power(k, -0.5, inside).T, outside.T
        return torch.cat(parts) if isinstance(gaps, Tensor) else np.concatenate(parts)

    def whiten_back(self, factor: ndarray, white: ndarray) -> ndarray:
        (k,), d, back = self._places(factor), len(self.scale), np.empty_like(white)
        back[self._varying] = (self.shared.spikes.power(0, -0.5, self.own.power(k, -0.5, white[:d].T)) / self.scale).T
        back[self._fixed] = white[d:] / np.sqrt(self.constants[self._fixed, None])
        return back

    def distances(self, x: Tensor, centres: Tensor, factors: Tensor) -> Tensor:
        origin = centres[..., 0].mean(0)
        (rows, outside), (means, _) = self._parts(x.T - origin), self._parts(centres[..., 0] - origin)
        return self.own[self._places(factors)].distances(rows, means, self.hasty).add_((outside**2).sum(1))

    def colour(self, covariance: ndarray, noise: ndarray) -> ndarray:
        (k,), rows = self._places(covariance), noise * np.sqrt(self.constants)
        rows[:, self._varying] = self.shared.colour(self.own.power(k, 0.5, noise[:, self._varying]))
        return rows

    def average(self, covariances: ndarray, weights: ndarray) -> ndarray:
        return np.full((1, 1), _SHARED)

    def of_columns(self, covariances: ndarray, kept: ndarray) -> tuple[ndarray, Form]:
        """With collinear columns, a blend can be narrower than float64 can factor as a matrix. Those are widened."""
        matrices = self.seen_along(covariances, np.eye(len(self.constants))[:, kept])
        step = max(1, BLOCK_VALUES // len(kept) ** 2)
        for block in np.split(matrices, range(step, len(matrices), step)):
            block[:] = DENSE.above(block, np.zeros(len(kept)))
        return matrices, DENSE

    def _places(self, covariances: Array) -> ndarray:
        return np.array(covariances.reshape(-1).tolist(), np.int64) % len(self.own.ranks)

    def _parts(self, rows: Array) -> tuple[Array, Array]:
        """Rows, (n, D), whitened by what all components share: the columns that vary, and the others."""
        if not len(self._fixed):
            return self.shared.whiten(rows), rows[:, :0]
        inside, outside = rows[:, like(rows, self._varying)], rows[:, like(rows, self._fixed)]
        return self.shared.whiten(inside), outside / like(rows, np.sqrt(self.constants[self._fixed]))
