"""Choose between the searches: EM over the plain structures, a blend, or for the widest data a subspace."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..blending.search import BlendedSearch
from ..columns.frame import Frame
from ..columns.subspace import Subspace, find_subspace
from ..data.arrays import has_gaps, to_numpy
from ..em.forms import DIAGONAL
from ..em.gaussians import Gaussians
from ..em.problem import Fit, Problem
from ..em.rows import Rows
from ..em.structures import BLENDED, LOW_RANK, STRUCTURES
from ..search.probes import clumped, correlated
from ..search.search import Search
from .preparation import Held, near_rows
from .settings import Settings

# With more rows than this for each parameter of a full component, a blend is full, and is not tried.
_PLENTY = 6
_FEW_COLUMNS = 4  # in so few, a covariance is cheap however few the rows
_FEW_VALUES = 30_000  # rows × columns
_LEAST_TOP = 16  # components; the pool goes this far before rows count as too few for it
# A blend decomposes a d × d matrix in each round, and with gaps one for each component. Wider data get a subspace.
_WIDEST_BLEND, _WIDEST_WITH_GAPS = 2048, 512


class Found(NamedTuple):
    frame: Frame
    search: Search | BlendedSearch
    fit: Fit


class Exploration:
    def __init__(self, held: Held, settings: Settings, pilot: bool, report: Callable[[str], None]) -> None:
        self.held, self.settings, self.pilot, self.report = held, settings, pilot, report

    def run(self, start: Gaussians | None) -> Found:
        """`start` is a mixture in the held rows' own frame."""
        named, frame = self.settings.covariance_type, self.held.frame
        if named == LOW_RANK and frame.dim < 2:
            raise ValueError("covariance_type='low_rank' needs at least two columns that vary.")
        widest = _WIDEST_WITH_GAPS if has_gaps(self.held.rows) else _WIDEST_BLEND
        if named == LOW_RANK or (named == "auto" and frame.dim > widest):
            return self._wide(forced=named == LOW_RANK) or self._plain(frame, start)
        # In a sparse table, a component with variances of its own would win by spikes on the zeros.
        if named == BLENDED or (named == "auto" and self.held.sparse):
            blend = self._blend(self.held.problem(frame, self.settings))
            return Found(frame, blend, blend.run(self.settings.spades))
        return self._contest(frame, start) if named == "auto" else self._plain(frame, start)

    def _plain(self, frame: Frame, start: Gaussians | None = None) -> Found:
        search = self._search(self.held.problem(frame, self.settings))
        first = search.first_look(start, self.settings.spades, search.most)
        return Found(frame, search, search.run(first, self.settings.spades, self.pilot))

    def _contest(self, frame: Frame, start: Gaussians | None) -> Found:
        """The plain structures and a blend. Each is searched only where it stands a chance."""
        problem, spades = self.held.problem(frame, self.settings), self.settings.spades
        search, affordable = self._search(problem), _affordable(problem)
        top = max(_LEAST_TOP, 2 * affordable)
        fit = search.first_look(start, spades, top)
        if len(fit) > affordable and (len(fit) >= top or _misses_much(search, fit)):
            blend = self._blend(problem)
            blended = blend.run(spades)
            fit = min(fit, problem.quick_after(blended, 1))
            if blended < fit:
                return Found(frame, blend, blended)
            return Found(frame, search, search.run(fit, spades, self.pilot))

        found = [Found(frame, search, fit := search.run(fit, spades, self.pilot))]
        if len(fit) > affordable and (fit.structure.form.correlated or _misses_much(search, fit, correlations=True)):
            found.append(self._blended_from(frame, search, fit.mixture))
            # Where a blend sees other components than EM did, or where it costs next to nothing, it starts afresh too.
            if len(found[-1].fit) != len(fit) or problem.rows.columns.numel() < _FEW_VALUES:
                found.append(Found(frame, blend := self._blend(problem), blend.run(spades)))
        elif problem.dim > _FEW_COLUMNS and (grown := search.with_unaffordable(fit)):
            found.append(self._blended_from(frame, search, grown))
        return min(found, key=lambda one: one.fit)

    def _blended_from(self, frame: Frame, search: Search, mixture: Gaussians) -> Found:
        blend = self._blend(search.problem)
        blend.path = search.path
        return Found(frame, blend, blend.run_from(mixture))

    def _search(self, problem: Problem) -> Search:
        return Search(problem, self._limit(problem), self.settings.seed, self.report)

    def _blend(self, problem: Problem) -> BlendedSearch:
        return BlendedSearch(problem, self._limit(problem), self.settings.seed, self.report)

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
        found = self._plain(frame.within(subspace, rows, weights))
        if wider := subspace.widened(z, weights, _shares(found, subspace, z)):
            subspace, found = wider, self._plain(frame.within(wider, rows, weights))
        # In the columns themselves, piles would give a score that means nothing.
        if forced or self.held.sparse or self.held.frame.censoring.piles:
            return found
        start = _in_columns(subspace.filled(z), _shares(found, subspace, z) * weights, frame)
        problem = self.held.problem(frame, self.settings)
        shift = found.frame.score_shift(problem.criterion) - frame.score_shift(problem.criterion)
        return found if found.fit.score + shift < problem.quick(start, 2).score else self._plain(frame, start)


def _affordable(problem: Problem) -> int:
    """The most components for which the plain structures have plenty of rows."""
    if problem.dim <= _FEW_COLUMNS:
        return len(problem.rows)
    full = STRUCTURES["full"]
    return int(problem.criterion.n / _PLENTY / full.own_parameters(problem.dim)) if full in problem.structures else 0


def _misses_much(search: Search, fit: Fit, correlations: bool = False) -> bool:
    """Whether the rows hold small groups that the fit lacks, or correlations if EM cannot fit any or has not."""
    rows, structures = search.problem.rows, search.problem.structures
    correlations |= not any(structure.form.correlated for structure in structures)
    # In the finest mixture, no two clusters share a component and pose as a correlation.
    finest = max(fit, search.levels[-1], key=len).mixture
    return (correlations and correlated(rows, finest, search.rng)) or clumped(rows, fit.mixture)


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
