"""Gather the rows that a move touches."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..data.arrays import to_numpy
from ..em.gaussians import Gaussians
from ..em.rows import Rows

_OWNED = 5e-3  # a row takes part in a component's trials from this responsibility on
_LEAST_REST = 1e-15  # of a row's density; less is rounding


@dataclass(frozen=True, eq=False)
class Patches:
    """The rows of T groups of components, laid end to end."""

    groups: ndarray  # (T, s)
    rows: Rows  # whose background is the density of all other components
    shares: Tensor  # each row's responsibility for its group
    edges: ndarray  # (T + 1,)
    misfit: ndarray  # (T,): −2 log L on these rows before the move


class Ownership:
    """Which rows each component of a mixture owns. With `hard`, misfits count a row's likeliest component alone."""

    def __init__(self, rows: Rows, mixture: Gaussians, hard: bool) -> None:
        self.rows, self.hard = rows, hard
        self.density, self.shares = rows.posterior(mixture)
        owner, self._members = (self.shares > _OWNED).nonzero().T
        self._sizes = to_numpy(owner.bincount(minlength=len(mixture)))
        self._starts = self._sizes.cumsum() - self._sizes  # of each component's rows in `_members`

    def overlap(self) -> ndarray:
        """Σ_i w_i r_ij r_ik over the rows that both own, (K, K), with a zero diagonal."""
        shares = self.shares * (self.shares > _OWNED)
        return to_numpy(((shares * self.rows.weights) @ shares.T).fill_diagonal_(0))

    def patches(self, groups: ndarray) -> Patches:
        (count, size), tensor = groups.shape, self.rows.tensor
        lengths = self._sizes[groups.ravel()]
        offsets = self._starts[groups.ravel()] - (lengths.cumsum() - lengths)
        slot = tensor(np.arange(groups.size).repeat(lengths))
        index = self._members[tensor(offsets.repeat(lengths) + np.arange(len(slot)))]
        trial = slot // size
        each = self.shares.take(tensor(groups * len(self.rows))[trial] + index[:, None])
        if size > 1:  # a row that two members share is listed once
            once = ((each > _OWNED).byte().argmax(1) == slot % size).nonzero()[:, 0]
            index, trial, each = index[once], trial[once], each[once]
        rows, shares, density = self.rows[index], each.sum(1), self.density[index]
        rest = (1 - shares).clamp(min=_LEAST_REST)
        rows.extras[2] = torch.maximum(rows.extras[2], density + rest.log())
        if self.hard:
            density = density + torch.maximum(each.amax(1), rest).log()
        terms = torch.stack([torch.ones_like(density), -2 * density * rows.weights], 1)
        lengths, misfit = to_numpy(terms.new_zeros(count, 2).index_add_(0, trial, terms)).T
        return Patches(groups, rows, shares, np.r_[0, lengths.cumsum()].astype(np.int64), misfit)
