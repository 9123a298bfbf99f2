"""Matrices that are a level in all directions but a few: the parts of a blended covariance."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...compiled import jit
from ..chunks import BLOCK_VALUES
from .base import Array

_AFFORDABLE = 200_000  # multiply-adds for each row
_CANDIDATES = 6  # a row's likeliest component is nearly always among so many nearest means
_LEAST_ROWS, _CACHED = 512, 2**20  # in a block; so many projections are still in the cache when they are squared


@dataclass(frozen=True, eq=False)
class Spikes:
    """K matrices: the k-th has `variances` along its orthonormal `directions`, and `levels[k]` across them."""

    levels: ndarray  # (K,)
    ranks: ndarray  # (K,)
    variances: ndarray  # (R,): those of all matrices, end to end
    directions: ndarray  # (R, d)

    @classmethod
    def identity(cls, d: int) -> "Spikes":
        return cls(np.ones(1), np.zeros(1, np.int64), np.zeros(0), np.zeros((0, d)))

    @cached_property
    def edges(self) -> ndarray:
        return np.r_[0, self.ranks.cumsum()]

    @cached_property
    def owners(self) -> ndarray:
        """The matrix that each direction belongs to, (R,)."""
        return np.arange(len(self.ranks)).repeat(self.ranks)

    @cached_property
    def log_determinants(self) -> ndarray:
        along = np.bincount(self.owners, np.log(self.variances), len(self.ranks))
        return along + (self.directions.shape[1] - self.ranks) * np.log(self.levels)

    def is_valid(self, d: int) -> bool:
        total = self.ranks.sum()
        shapes = self.levels.shape, self.variances.shape, self.directions.shape
        if shapes != (self.ranks.shape, (total,), (total, d)) or not ((self.ranks >= 0) & (self.ranks <= d)).all():
            return False
        return bool((self.levels > 0).all() and (self.variances >= self.levels[self.owners]).all())

    def __getitem__(self, index: ndarray) -> "Spikes":
        places = np.concatenate([np.arange(self.edges[k], self.edges[k + 1]) for k in index])
        return Spikes(self.levels[index], self.ranks[index], self.variances[places], self.directions[places])

    def times(self, factors: ndarray) -> "Spikes":
        return replace(self, levels=self.levels * factors, variances=self.variances * factors[self.owners])

    def leading(self, most: ndarray) -> "Spikes":
        """With at `most` so many directions each, (K,). The others' variances go into the levels."""
        kept = np.arange(len(self.owners)) - self.edges[self.owners] < most[self.owners]
        ranks, d = np.minimum(self.ranks, most), self.directions.shape[1]
        excess = np.bincount(self.owners, (self.variances - self.levels[self.owners]) * ~kept, len(ranks))
        levels = self.levels + excess / np.maximum(d - ranks, 1)
        return Spikes(levels, ranks, np.maximum(self.variances[kept], levels.repeat(ranks)), self.directions[kept])

    def orthonormal(self) -> "Spikes":
        """With directions that were rounded made orthonormal again."""
        parts = [np.linalg.qr(self.directions[a:b].T.astype(float))[0].T for a, b in pairwise(self.edges)]
        return replace(self, directions=np.concatenate(parts))

    def power(self, k: int, exponent: float, rows: Array) -> Array:
        """Rows, (..., d), times a power of the k-th matrix."""
        span, level = slice(self.edges[k], self.edges[k + 1]), float(self.levels[k]) ** exponent
        if not self.ranks[k]:
            return rows * level
        directions, excess = like(rows, self.directions[span]), like(rows, self.variances[span] ** exponent - level)
        return rows * level + (rows @ directions.T * excess) @ directions

    def distances(self, rows: Tensor, means: Tensor, hasty: bool = False) -> Tensor:
        """Mahalanobis distances², (K, n), of rows, (n, d), from the matrices' means, (K, d).

        Nearly all the work is one product with the directions. In haste it is done in single precision, and if it is
        large, only for each row's nearest means. The other distances are then too long.
        """
        squares = torch.addmm(rows.square().sum(1), means, rows.T, alpha=-2).add_(means.square().sum(1, keepdim=True))
        if hasty and self.directions.size > _AFFORDABLE and len(means) > 2 * _CANDIDATES:
            self._relieve_the_nearest(squares, rows, means)
        elif len(self.variances):
            self._relieve(squares, rows, means, torch.float32 if hasty else torch.float64)
        return squares.clamp_(min=0).div_(like(rows, self.levels)[:, None])

    @cached_property
    def _axes(self) -> ndarray:
        """The directions, so scaled that a gap's squares along them are what they take off its squared length."""
        return self.directions * np.sqrt(np.maximum(1 - self.levels[self.owners] / self.variances, 0))[:, None]

    def _relieve_the_nearest(self, squares: Tensor, rows: Tensor, means: Tensor) -> None:
        owners, order = squares.T.topk(_CANDIDATES, largest=False).indices.flatten().sort()
        axes, sizes = like(rows, self._axes).float(), owners.bincount(minlength=len(means)).tolist()
        for k, near in enumerate((order // _CANDIDATES).split(sizes)):
            if len(near):
                places = rows[near].sub_(means[k]).float() @ axes[self.edges[k] : self.edges[k + 1]].T
                squares[k].index_add_(0, near, places.square_().sum(1).double(), alpha=-1)

    def _relieve(self, squares: Tensor, rows: Tensor, means: Tensor, precision: torch.dtype) -> None:
        """Lower the squared distances by what the directions explain of them."""
        axes, owners = like(rows, self._axes), like(rows, self.owners)
        centres = torch.cat([axes[a:b] @ mean for (a, b), mean in zip(pairwise(self.edges), means)])
        axes, rows, centres = axes.to(precision), rows.to(precision), centres.to(precision)
        step = max(_LEAST_ROWS, (_CACHED if jit.has_kernels(rows) else BLOCK_VALUES) // len(axes))
        for block, own in zip(rows.split(step), squares.split(step, 1)):
            places = torch.addmm(centres[:, None], axes, block.T, beta=-1).square_()
            own -= places.new_zeros(own.shape).index_add_(0, owners, places)


def like(values: Array, array: ndarray) -> Array:
    """A host array as what `values` is: an array, or a tensor on its device."""
    if isinstance(values, Tensor):
        whole = np.int64 if array.dtype.kind == "i" else None  # NumPy 1 makes int32 on Windows, which `gather` refuses
        return torch.from_numpy(np.require(array, whole, ["C", "W"])).to(values.device)
    return array
