"""Gather the rows that a move touches, as a CPU kernel and as a torch path."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..compiled import jit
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
        if jit.has_kernels(rows.columns):
            members, self._sizes = _owned(self.shares.numpy())
            self._members = torch.from_numpy(members)
        else:
            owner, self._members = (self.shares > _OWNED).nonzero().T
            self._sizes = to_numpy(owner.bincount(minlength=len(mixture)))
        self._starts = self._sizes.cumsum() - self._sizes  # of each component's rows in `_members`

    def overlap(self) -> ndarray:
        """Σ_i w_i r_ij r_ik over the rows that both own, (K, K), with a zero diagonal."""
        if jit.has_kernels(self.shares):
            return _overlap(self.shares.numpy(), self.rows.weights.numpy(), self._members.numpy(), self._sizes)
        shares = self.shares * (self.shares > _OWNED)
        return to_numpy(((shares * self.rows.weights) @ shares.T).fill_diagonal_(0))

    def patches(self, groups: ndarray) -> Patches:
        if not jit.has_kernels(self.shares):
            return self._patches_torch(groups)
        rows = self.rows
        arrays = (part.numpy() for part in (rows.columns, rows.extras, self.density, self.shares, self._members))
        *parts, edges, misfit = _gather(*arrays, self._starts, self._sizes, np.ascontiguousarray(groups), self.hard)
        columns, extras, shares = map(torch.from_numpy, parts)
        return Patches(groups, Rows(columns, extras, rows.most_gaps), shares, edges, misfit)

    def _patches_torch(self, groups: ndarray) -> Patches:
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


@jit.kernel
def _owned(shares: ndarray) -> tuple[ndarray, ndarray]:
    sizes = np.zeros(len(shares), np.int64)
    for k in range(len(shares)):
        for share in shares[k]:
            sizes[k] += share > _OWNED
    members, at = np.empty(sizes.sum() + 1, np.int64), 0
    for k in range(len(shares)):
        for i in range(shares.shape[1]):
            members[at] = i
            at += shares[k, i] > _OWNED
    return members[:at], sizes


@jit.kernel
def _overlap(shares: ndarray, weights: ndarray, members: ndarray, sizes: ndarray) -> ndarray:
    """Each row keeps a linked list of the owners met so far, so the work follows the pairs that exist."""
    overlap, at = np.zeros((len(sizes), len(sizes))), 0
    latest, earlier = np.full(len(weights), -1), np.empty(len(members), np.int64)
    owners, held = np.empty(len(members), np.int64), np.empty(len(members))
    for k in range(len(sizes)):
        for _ in range(sizes[k]):
            i = members[at]
            owners[at], held[at], earlier[at] = k, shares[k, i], latest[i]
            other, latest[i] = latest[i], at
            while other >= 0:
                overlap[k, owners[other]] += weights[i] * held[at] * held[other]
                other = earlier[other]
            at += 1
    for k in range(len(sizes)):
        for j in range(k):
            overlap[j, k] = overlap[k, j]
    return overlap


@jit.kernel
def _gather(
    columns: ndarray, extras: ndarray, density: ndarray, shares: ndarray, members: ndarray,
    starts: ndarray, sizes: ndarray, groups: ndarray, hard: bool,
) -> tuple[ndarray, ndarray, ndarray, ndarray, ndarray]:  # fmt: skip
    most = 0
    for k in groups.ravel():
        most += sizes[k]
    index, held, rest = np.empty(most, np.int64), np.empty(most), np.empty(most)
    edges, misfit, at = np.zeros(len(groups) + 1, np.int64), np.zeros(len(groups)), 0
    for t in range(len(groups)):
        for s in range(groups.shape[1]):
            for i in members[starts[groups[t, s]] : starts[groups[t, s]] + sizes[groups[t, s]]]:
                total, largest, listed = 0.0, 0.0, False
                for other in range(groups.shape[1]):
                    share = shares[groups[t, other], i]
                    total, largest = total + share, max(largest, share)
                    listed |= other < s and share > _OWNED
                if not listed:
                    index[at], held[at], rest[at] = i, total, max(1 - total, _LEAST_REST)
                    misfit[t] -= 2 * extras[0, i] * (density[i] + (math.log(max(largest, rest[at])) if hard else 0.0))
                    at += 1
        edges[t + 1] = at
    rows, side = np.empty((len(columns), at)), np.empty((3, at))
    for a in range(len(columns)):
        for j in range(at):
            rows[a, j] = columns[a, index[j]]
    for j in range(at):
        i = index[j]
        side[0, j], side[1, j], side[2, j] = (
            extras[0, i],
            extras[1, i],
            max(extras[2, i], density[i] + math.log(rest[j])),
        )
    return rows, side, held[:at], edges, misfit
