"""Run the search in the frame that suits the data: their columns, or for wide data a subspace."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..columns.frame import Frame
from ..columns.subspace import Subspace, find_subspace
from ..compiled.gaussian import WIDEST_DENSE
from ..data.arrays import to_numpy
from ..em.forms import DIAGONAL
from ..em.gaussians import Gaussians
from ..em.problem import Fit, Problem
from ..em.rows import Rows
from ..em.structures import LOW_RANK
from ..search.search import Search
from .preparation import Held, near_rows
from .settings import Settings

# Dense covariances compete with a subspace up to this width, and only with this many rows for each column. Beyond
# either they are slow, or fit the sample's noise.
_WIDEST_RIVAL = 2 * WIDEST_DENSE
_ROWS_PER_COLUMN = 10


class Found(NamedTuple):
    frame: Frame
    search: Search
    fit: Fit


class Exploration:
    def __init__(self, held: Held, settings: Settings, pilot: bool, report: Callable[[str], None]) -> None:
        self.held, self.settings, self.pilot, self.report = held, settings, pilot, report

    def run(self, start: Gaussians | None) -> Found:
        """`start` is a mixture in the held rows' own frame."""
        named, frame = self.settings.covariance_type, self.held.frame
        if named == LOW_RANK and frame.dim < 2:
            raise ValueError("covariance_type='low_rank' needs at least two columns that vary.")
        if named == LOW_RANK or (named == "auto" and frame.dim > WIDEST_DENSE):
            return self._wide(forced=named == LOW_RANK) or self._search(frame, start)
        return self._search(frame, start)

    def _search(self, frame: Frame, start: Gaussians | None = None) -> Found:
        problem = self.held.problem(frame, self.settings)
        search = Search(problem, self._limit(problem), self.settings.seed, self.report)
        spades = self.settings.spades
        return Found(frame, search, search.pilot(spades) if self.pilot else search.run(start, spades))

    def _limit(self, problem: Problem) -> int:
        fixed, distinct = self.settings.n_components, len(problem.rows)
        for name, wanted in (("n_components", fixed), ("n_clusters", self.settings.n_clusters)):
            if wanted and wanted > distinct:
                raise ValueError(f"{name}={wanted} is more than the {distinct} distinct rows in the data.")
        limit = fixed or self.settings.max_components
        # Searching past a limit and then merging places components better than stopping at it.
        return 2 * limit + 4 if limit else distinct

    def _wide(self, forced: bool) -> Found | None:
        """The search within a subspace, or None if the columns share none or are better described as they are."""
        self.report("looking for a subspace")
        frame, (rows, z, weights) = self.held.frame.uncensored(), _bulk(self.held)
        subspace = find_subspace(z, weights, frame.limits.floor, least=int(forced))
        if subspace is None:
            return None
        found = self._search(frame.within(subspace, rows, weights))
        if wider := subspace.widened(z, weights, _shares(found, subspace, z)):
            subspace, found = wider, self._search(frame.within(wider, rows, weights))
        # In the columns themselves, piles would give a score that means nothing.
        if forced or self.held.frame.censoring.piles:
            return found
        start = _in_columns(subspace.filled(z), _shares(found, subspace, z) * weights, frame)
        if found.fit.score + found.frame.score_shift(found.search.problem.criterion) < self._plain_score(frame, start):
            return found
        return self._search(frame, start)

    def _plain_score(self, frame: Frame, start: Gaussians) -> float:
        problem = self.held.problem(frame, self.settings)
        if frame.dim > min(_WIDEST_RIVAL, problem.evidence / _ROWS_PER_COLUMN):
            problem.structures = [structure for structure in problem.structures if not structure.form.correlated]
        return problem.quick(start, 2).score + frame.score_shift(problem.criterion)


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


def _shares(found: Found, subspace: Subspace, z: Tensor) -> Tensor:
    return Rows.of(subspace.project(z)).posterior(found.fit.mixture)[1]


def _in_columns(z: Tensor, mass: Tensor, frame: Frame) -> Gaussians:
    """Uncorrelated Gaussians for rows z, (s, d), of which each holds the weights in its row of `mass`, (K, s)."""
    counts = mass.sum(1, keepdim=True).clamp(min=1e-12)
    means = mass @ z / counts
    variances = torch.addcmul(mass @ z.square() / counts, means, means, value=-1)
    shares = to_numpy(counts[:, 0] / counts.sum())
    return Gaussians(shares, to_numpy(means), DIAGONAL.above(to_numpy(variances), frame.limits.floor), DIAGONAL)
