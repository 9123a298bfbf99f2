"""The clusters of a single column as intervals.

Far enough out, the widest component always wins, so a value below a narrow hill would join a wide one above it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..em.gaussians import Gaussians
from ..em.rows import Rows

Shares = Callable[[ndarray], ndarray]  # from n values to the clusters' probabilities, (clusters, n)

_STEPS = np.linspace(-8, 8, 129)  # in widths from each mean: the grid on which borders are sought
_HALVINGS = 40  # of a step of that grid. More could round a border onto a pile's limit.


class Intervals(NamedTuple):
    order: ndarray  # (C,): the clusters from left to right
    cuts: ndarray  # (C − 1,). A value on a cut belongs to the left.
    ends: tuple[float, float]  # where the outer clusters are surest; values beyond count as lying there

    @classmethod
    def of(cls, mixture: Gaussians, clusters: ndarray, shares: Shares, limits: list[float]) -> "Intervals":
        """Each cut leaves as few rows as it can on their less likely side."""
        grid, in_turn = _grid(mixture, limits), clusters[mixture.means[:, 0].argsort(kind="stable")]
        order = in_turn[np.sort(np.unique(in_turn, return_index=True)[1])]
        mass = Rows.of(torch.from_numpy(grid[:, None])).log_density(mixture).exp().numpy() * np.gradient(grid)

        def leads(values: ndarray) -> ndarray:
            """How much likelier the left of each cut is than its right, (C − 1, n)."""
            return 2 * shares(values)[order].cumsum(0)[:-1] - 1

        lead = leads(grid)
        gains, turns = (lead * mass).cumsum(1)[:, :-1], (lead[:, :-1] > 0) & (lead[:, 1:] <= 0)
        best = np.where(turns | ~turns.any(1, keepdims=True), gains, -np.inf).argmax(1)
        cuts = np.sort(_bisected(grid[best], grid[best + 1], lambda values: leads(values).diagonal() > 0))
        first, last = np.where(grid <= cuts[0], lead[0], -2), np.where(grid > cuts[-1], -lead[-1], -2)
        return cls(order, cuts, (grid[first.argmax()], grid[len(grid) - 1 - last[::-1].argmax()]))

    def imposed(self, values: Tensor, shares: Tensor) -> Tensor:
        """The shares, (C, n), with each value's greatest given to the cluster of its interval."""
        cuts, order = (torch.from_numpy(part).to(values.device) for part in (self.cuts, self.order))
        own, (greatest, likeliest) = order[torch.bucketize(values.contiguous(), cuts)][None], shares.max(0, True)
        return shares.scatter(0, likeliest, shares.gather(0, own)).scatter_(0, own, greatest)


def changes(mixture: Gaussians, shares: Shares, limits: list[float]) -> ndarray:
    """Every place at which the likeliest cluster changes, for clusters that need not be intervals."""
    grid = _grid(mixture, limits)
    labels = shares(grid).argmax(0)
    before = np.flatnonzero(np.diff(labels))
    if not len(before):
        return np.zeros(0)
    return _bisected(grid[before], grid[before + 1], lambda values: shares(values).argmax(0) == labels[before])


def _grid(mixture: Gaussians, limits: list[float]) -> ndarray:
    return np.unique(np.r_[(mixture.means + np.sqrt(mixture.variances) * _STEPS).ravel(), limits])


def _bisected(low: ndarray, high: ndarray, is_left: Callable[[ndarray], ndarray]) -> ndarray:
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        left = is_left(middle)
        low, high = np.where(left, middle, low), np.where(left, high, middle)
    return (low + high) / 2
