"""The search within a subspace, for wide data that are a few factors plus noise."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..columns.frame import Frame
from ..columns.subspace import Subspace, find_subspace
from ..data.arrays import to_numpy
from ..em.forms import DIAGONAL
from ..em.gaussians import Gaussians
from ..em.rows import Rows
from .preparation import Held, near_rows
from .settings import Settings
from .state import Found


class Factors:
    """`search` runs EM's search in a frame."""

    def __init__(self, held: Held, settings: Settings, search: Callable[[Frame], Found]) -> None:
        self.held, self.settings, self.search = held, settings, search
        self.frame, (self.rows, self.z, self.weights) = held.frame.uncensored(), _bulk(held)

    def find(self, least: int) -> Found | None:
        """None unless the columns share a factor, or `least` is above 0."""
        subspace = find_subspace(self.z, self.weights, self.frame.limits.floor, least)
        if subspace is None:
            return None
        found = self.search(self.frame.within(subspace, self.rows, self.weights))
        if wider := subspace.widened(self.z, self.weights, self._shares(found)):
            return self.search(self.frame.within(wider, self.rows, self.weights))
        return found

    def beat_the_columns(self, found: Found) -> bool:
        """Whether the same groups would score worse with uncorrelated columns."""
        problem, filled = self.held.problem(self.frame, self.settings), _subspace(found).filled(self.z)
        start = _in_columns(filled, self._shares(found) * self.weights, self.frame)
        shift = found.frame.score_shift(problem.criterion) - self.frame.score_shift(problem.criterion)
        return found.fit.score + shift < problem.quick(start, 2).score

    def _shares(self, found: Found) -> Tensor:
        return Rows.of(_subspace(found).project(self.z)).posterior(found.fit.mixture)[1]


def _subspace(found: Found) -> Subspace:
    assert found.frame.subspace
    return found.frame.subspace


def subspace_frame(held: Held, mixture: Gaussians) -> Frame:
    """The frame in which a search would have found this low-rank mixture."""
    rows, z, weights = _bulk(held)
    subspace = find_subspace(z, weights, held.frame.limits.floor, least=1)
    assert subspace
    wider = subspace.widened(z, weights, Rows.of(rows).posterior(mixture)[1])
    return held.frame.within(wider or subspace, rows, weights)


def _bulk(held: Held) -> tuple[Tensor, Tensor, Tensor]:
    """The rows but for far ones: as they are, standardised, and their weights."""
    z = held.frame.uncensored().standardise(held.rows)
    near = near_rows(held.frame, z)
    return held.rows[near], z[near], held.weights[near]


def _in_columns(z: Tensor, mass: Tensor, frame: Frame) -> Gaussians:
    """Uncorrelated Gaussians for rows z, (s, d), of which each holds the weights in its row of `mass`, (K, s)."""
    counts = mass.sum(1, keepdim=True).clamp(min=1e-12)
    means = mass @ z / counts
    variances = torch.addcmul(mass @ z.square() / counts, means, means, value=-1)
    shares = to_numpy(counts[:, 0] / counts.sum())
    return Gaussians(shares, to_numpy(means), DIAGONAL.above(to_numpy(variances), frame.limits.floor), DIAGONAL)
