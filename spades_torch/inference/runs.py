"""Refit a mixture to its rows under random weights, starting from the fit."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from torch import Tensor

from ..blending.search import BlendedSearch
from ..clusters.tree import Tree
from ..columns.censored.depths import censored_em
from ..data.arrays import to_numpy
from ..data.progress import ignore
from ..em.criterion import Criterion
from ..em.gaussians import Gaussians
from ..em.problem import Fit, Problem
from ..em.rows import Rows
from ..em.structures import LOW_RANK, STRUCTURES
from ..fitting.factors import subspace_frame
from ..fitting.judging import tree_of
from ..fitting.preparation import Held
from ..fitting.settings import Settings
from ..fitting.sweeps import Survey
from ..mixture.model import Model
from ..notices import EvidenceWarning, warn
from ..search.polish import STEPS, Polisher

_MORE_ROWS = 4  # times `sample_size` are held, because this sample does not favour rare components
_OTHER_SIZE = 0.1  # in logarithms; two samples of copied rows may differ by less in their estimates of n
_MOST_STEPS, _TOLERANCE = 300, 0.02  # nats; stopping early would leave each run too close to the fit
_CENSORED_STEPS = 12  # which cover nine tenths of the way even if half of the values are censored
_TILE_STEPS = 6  # tiles have no optimum worth reaching
# Doubled rows double a chance dip's evidence, and halved rows halve a real one's. This is midway.
_DIP_INFLATION = math.sqrt(2)


@dataclass(frozen=True)
class _Repriced(Criterion):
    price: float

    @property
    def cost(self) -> float:
        return self.price


class Runs:
    """`start` is the fit in `frame`, and `clusters` labels the rows of `problem` as the model does."""

    def __init__(self, model: Model, settings: Settings, batches: Iterable[tuple[Tensor, Tensor]]) -> None:
        sample = Survey(_MORE_ROWS * settings.sample_size, settings.seed)
        for rows, weights in batches:
            sample.update(rows, weights)
        sample.tally.check()
        rows, _, odds = sample.result()
        if sample.tally.fractional and settings.n_samples is None:  # as the fit took them
            settings = replace(settings, n_samples=max(2.0, model.n))
        # A structure that came about through a subspace is chosen anew within it.
        named = "auto" if model.structure == LOW_RANK else model.structure
        self.settings, self._odds = replace(settings, covariance_type=named), float(odds.mean())
        self.least_share = settings.least_share(model.n * model.copies)

        held = Held.of(sample, replace(self.settings, censoring="auto" if model.piles else False), model.warp)
        if abs(math.log(held.evidence.n / model.n)) > _OTHER_SIZE:
            warn(
                f"The fit rests on n = {model.n:,.0f}, but these data on {held.evidence.n:,.0f}. The bootstrap needs "
                "the rows, weights and n_samples that were given to fit.",
                EvidenceWarning,
            )
        # Rows that are worth fewer than they are must be thinned.
        self._odds *= min(1.0, settings.n_samples / sample.tally.n) if settings.n_samples else held.evidence.serial
        self.frame = (
            subspace_frame(held, model.mixture) if model.structure == LOW_RANK else held.frame.guided(model.depth_guide)
        )
        self.problem, sources = held.traced_problem(self.frame, self.settings)
        self.clusters = model.cluster_labels(rows)[sources]
        self._begin(self.frame.place(model.mixture))

    def _begin(self, mixture: Gaussians) -> None:
        self.problem.keep_all = True
        fit = self.problem.quick(mixture, STEPS)
        self.steps = _TILE_STEPS if fit.is_tiled else _MOST_STEPS
        self.start = self.problem.em(fit.moments, fit.structure, self.steps, _TOLERANCE / 10)

    def next(self, rng: np.random.Generator) -> tuple[Fit, Tree]:
        whole, structure = self.problem, self.start.structure
        rows, doubling = self._reweighted(rng)
        if self.frame.censoring.guide and self.frame.bounds:  # the censored values must follow each run's own fit
            fits = censored_em(rows, self.frame.bounds, self.start.mixture, structure, whole.limits, rng)
            rows = next(islice(fits, _CENSORED_STEPS, None))[2]
        # Random weights let each parameter gain 1 more by chance, on top of what it gained in the data themselves.
        criterion = _Repriced(whole.criterion.name, whole.criterion.n, (whole.criterion.cost + doubling - 1) / doubling)
        problem = Problem(rows, whole.limits, [structure], criterion)
        fit = problem.start(self.start.mixture, structure, self.steps, _TOLERANCE)
        if not self.settings.n_components and (moved := Polisher(problem, len(rows), ignore).round(fit)):
            fit = moved if self.settings.admits(len(moved)) else fit
        return fit, tree_of(fit, rows, self.frame, self.settings, self.least_share, max(1.0, doubling / _DIP_INFLATION))

    def _reweighted(self, rng: np.random.Generator) -> tuple[Rows, float]:
        """The rows of a run, and the factor by which their weights now overstate their evidence."""
        rows = self.problem.rows
        observations = np.maximum(1, to_numpy(rows.weights / rows.extras[1]).round()).astype(np.int64)
        luck = 2 * rng.binomial(observations, 0.5) / observations - 1
        # A sample of larger data gets milder weights, so that estimates vary as those from all the rows would.
        factors, doubling = 1 + luck / math.sqrt(self._odds), 1 + 1 / self._odds
        if self._odds < 1:
            factors = (rng.random(len(rows)) < self._odds / (1 + self._odds)) * (1 + 1 / self._odds)
            doubling = 1 + self._odds
        extras = rows.extras * rows.tensor(np.stack([factors, np.full_like(luck, doubling), np.ones_like(luck)]))
        kept = np.flatnonzero(factors > 0)
        return rows.with_extras(extras)[rows.tensor(kept if len(kept) > 1 else np.arange(len(rows)))], doubling


class BlendedRuns(Runs):
    """A blend is refined as in its search, on the evidence of the half of the rows that a run keeps."""

    def _begin(self, mixture: Gaussians) -> None:
        diagonal = STRUCTURES["diag"]  # only the weights, means and variances of a start are read
        self.start = Fit(mixture, diagonal, self.problem.rows.moments(mixture, diagonal.form), 0.0, True)

    def next(self, rng: np.random.Generator) -> tuple[Fit, Tree]:
        whole, (rows, _) = self.problem, self._reweighted(rng)
        problem = Problem(rows, whole.limits, whole.structures, whole.criterion)
        search = BlendedSearch(problem, len(rows), self.settings.seed, ignore)
        fit = search.run_from(self.start.mixture)
        if size := self.settings.size_for(len(fit)):
            fit = search.resize(fit, min(size, len(rows)))
        return fit, tree_of(fit, rows, self.frame, self.settings, self.least_share)
