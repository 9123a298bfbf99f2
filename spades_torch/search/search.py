"""The automatic search: pool, select by SPADES and polish."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from ..em.gaps import drawn
from ..em.gaussians import Gaussians
from ..em.problem import FEW_COLUMNS, Fit, Problem
from ..em.rows import Rows
from ..neighbours.sphering import Sphered
from .ladder import GROWTH, climb, level_at
from .moves import single
from .polish import STEPS, Polisher
from .probes import busy_columns, hides_curves
from .selection import Step, nearest_in_size, propose
from .trials import Move, apply, compatible

_PROPOSALS = 2  # SPADES supports that get a score in each round
_GROWTH_WITH_SPADES = 2.0  # of K from level to level; SPADES makes the sizes in between
_TOUCHING = 0.16  # components with more doubt than this may be tiles
_WITHIN_REACH = 0.06  # nats a row; a polish gains less on a start that is about right
_MOST_ATOMS = 8000  # in the pool, whose Gram matrix is dense; beyond it the largest levels stay out
# A chance split gains about a χ² with the new component's parameters. This multiple plus this offset is beyond it.
_CHANCE_FACTOR, _CHANCE_OFFSET = 2.5, 15
_ROWS_ON_A_CURVE = 8  # the fewest that give a component a direction
_MOST_ON_CURVES = 150


class Search:
    """Minimise the problem's criterion over K, the structure and the components, with K at most `most`."""

    def __init__(
        self, problem: Problem, most: int, seed: int, report: Callable[[str], None], spades: bool = True
    ) -> None:
        self.problem, self.most, self.report, self.spades = problem, most, report, spades
        self.rng = np.random.default_rng(seed)
        self.polisher = Polisher(problem, most, report)
        self.levels: list[Fit] = []
        self.proposals: list[Gaussians] = []
        self.path: list[Step] = []
        self.partitions: list[Tensor] = []  # labels that a blend should try too
        self.unaffordable: Gaussians | None = None  # with a split that only a blend could pay for
        self._settled = False

    def pool(self, start: Gaussians | None, top: int) -> Fit:
        """The best start: of a ladder up to `top` components, other partitions, and SPADES' choice from them all."""
        self.report("building the pool")
        problem = self.problem
        starts = [] if start is None else [problem.quick(start, 3)]
        # Tiles that a pilot has polished beat any quick level, and their structure is settled.
        self._settled = bool(starts) and starts[0].is_tiled
        most = min(self.most, len(starts[0]) // 2 if self._settled else top)
        self.levels = climb(problem, self.rng, most, _GROWTH_WITH_SPADES if self.spades else GROWTH)
        if problem.dim > FEW_COLUMNS:
            sphered = Sphered(rows := drawn(problem.rows, min(self.levels).mixture, self.rng))
            self.partitions = [sphered.by_tied_groups] if sphered.kept > problem.dim / 2 else []
            if (busy := busy_columns(rows.columns, rows.weights)).any():
                self.partitions.append(Sphered(Rows(rows.columns[busy], rows.extras, 0)).by_tied_groups)
            fitting = (labels for labels in (sphered.by_radius(), *self.partitions) if len(labels.unique()) <= most)
            self.levels += [problem.of_labels(rows, labels, 3) for labels in fitting]
        fit = min(self.levels + starts)
        return min([fit, *self._select(fit)]) if self.spades else fit

    def polish(self, fit: Fit) -> Fit:
        fit = self.polisher.polish(fit)
        return fit if self._settled else self._tighten(self._loosen(fit))

    def finish(self, fit: Fit) -> Fit:
        return self._settle(self._trace_curves(fit))

    def _select(self, fit: Fit) -> list[Fit]:
        """Quick fits of the SPADES supports that are about as large as `fit`, best first."""
        self.report("selecting from the pool")
        parts = [level.mixture for level in self.levels]
        while sum(map(len, parts)) > _MOST_ATOMS:
            parts.remove(max(parts, key=len))
        self.proposals, self.path = propose(drawn(self.problem.rows, fit.mixture, self.rng), parts, fit.mixture)
        near = nearest_in_size(self.proposals, len(fit), self.most)[:_PROPOSALS]
        return sorted(self.problem.quick(proposal, 2) for proposal in near)

    def _loosen(self, fit: Fit) -> Fit:
        """Search with the freest structure too: what a rigid one patches with many components may be few."""
        problem, loose = self.problem, fit
        dense = problem.is_cheap or len(fit) <= problem.affordable  # otherwise a blend is the freest
        free = [s for s in problem.allowed(max(1, len(fit) // 2)) if not s.tied and (dense or not s.form.correlated)]
        if free and free[-1] != fit.structure and free[-1].form.correlated >= fit.structure.form.correlated:
            loose = self.polisher.polish(problem.start(fit.mixture, free[-1], 3), fit)
        self.unaffordable = self._with_unaffordable(loose) if problem.dim > FEW_COLUMNS else None
        return min(fit, loose)

    def _tighten(self, fit: Fit) -> Fit:
        """Search with the most rigid structure too: a few free components can tile a lattice of many round ones."""
        rigid = self.problem.allowed(len(fit))[0]
        finer = [level for level in self.levels if len(level) > len(fit)]
        if not (fit.doubt > _TOUCHING and finer and rigid.tied) or fit.structure.tied:
            return fit
        start = self.problem.start(finer[0].mixture, rigid, STEPS)
        if start.score > fit.score + 2 * _WITHIN_REACH * self.problem.criterion.n:
            return fit
        return min(fit, self.polisher.polish(start, fit))

    def _trace_curves(self, fit: Fit) -> Fit:
        """If the rows lie on curves that the fit misses, come down to them from very many small components."""
        k = min(int(self.problem.evidence / _ROWS_ON_A_CURVE), _MOST_ON_CURVES, self.most)
        if k <= len(fit) or not hides_curves(self.problem, fit):
            return fit
        self.report("tracing curves")
        return min(fit, self.polisher.polish(level_at(self.problem, self.rng, k, self.problem.allowed(k)[-1])))

    def _settle(self, fit: Fit) -> Fit:
        """Score K − 1 and K + 1, so that the user sees how clear the choice is, and run EM to the end."""
        self.report(f"finishing {len(fit)} components")
        polisher = self.polisher
        while True:
            moves = compatible(polisher.merges(fit), 1) + compatible(polisher.splits(fit), int(len(fit) < self.most))
            for move in moves:
                polisher.test(fit, [move], STEPS if self.problem.is_rough(fit) else 3 * STEPS)
            # The pull on small components can cost a little score as EM goes on. Only beating both counts as progress.
            start, fit = fit, self.problem.converge(fit)
            best = min(found for found in self.problem.record.values() if len(found) <= self.most)
            if not polisher.better(best, min(start, fit)):
                return fit
            if polisher.is_slight(best, fit):
                return self.problem.converge(best)
            fit = min(best, polisher.polish(best))

    def _with_unaffordable(self, fit: Fit) -> Gaussians | None:
        """The fit with the best split that beats chance but cannot pay for a covariance, or None if there is none."""
        if self.problem.is_rough(fit) or fit.structure.tied or len(fit) >= self.most:
            return None
        cost, unit = self.polisher.trials(fit).cost, self.problem.inflation
        best = compatible(self.polisher.splits(fit), 1)
        chance = _CHANCE_FACTOR * fit.structure.own_parameters(self.problem.dim) + _CHANCE_OFFSET
        return apply(fit.mixture, best) if best and cost - best[0].change / unit > chance else None

    def resize(self, fit: Fit, k: int) -> Fit:
        """The best fit with exactly k components, starting from the free choice, from SPADES and from the ladder."""
        self.report(f"placing {k} components")
        self.problem.keep_all, self.problem.rivals = True, {}
        self.polisher = Polisher(self.problem, self.most, self.report)  # earlier trials let components starve
        starts = [fit, min(self.levels, key=lambda level: abs(len(level) - k))]
        starts += [self.problem.quick(p, 3) for p in sorted(self.proposals, key=lambda p: abs(len(p) - k))[:2]]
        fits = []
        for found in starts[: 1 if self.problem.is_spent else None]:
            while len(found) != k:
                found = self.polisher.test(found, self._towards(found, k))
            fits.append(self.polisher.restructure(found) or found)
        return self.problem.converge(min(fits + [found for found in self.problem.record.values() if len(found) == k]))

    def _towards(self, fit: Fit, k: int) -> list[Move]:
        trials, gap = self.polisher.trials(fit), k - len(fit)
        moves = self.polisher.merges(fit) if gap < 0 else self.polisher.splits(fit)
        if moves:
            return compatible(moves, (abs(gap) + 1) // 2)
        if gap < 0:
            return [Move(0.0, (int(fit.mixture.weights.argmin()),), fit.mixture[:0])]
        # Too few rows for a split trial: give the worst-fitted row a component of its own.
        worst = trials.filled.columns[:, trials.density.argmin()].cpu().numpy()
        return [Move(0.0, (), single(1 / self.problem.evidence, worst, fit.mixture.variances.min(0)))]
