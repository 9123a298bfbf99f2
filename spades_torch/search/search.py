"""The automatic search: pool, select by SPADES, polish, and repeat."""

import math
from collections.abc import Callable

import numpy as np

from ..compiled.gaussian import WIDEST_DENSE
from ..em.gaussians import Gaussians
from ..em.problem import Fit, Problem
from .correlation import correlated
from .ladder import climb
from .moves import births, merges, single
from .selection import Step, propose
from .splits import splits
from .trials import Move, Trials, apply, compatible

_PROPOSALS = 6  # SPADES supports that get a score in each round
_FULL_IS_CHEAP = 24  # columns; with more, a full covariance has to earn its parameters before it is searched
_MOST_ATOMS = 8000  # in the pool, whose Gram matrix is dense; beyond it the largest levels stay out
_STEPS = 12  # EM steps after a move
_LEAST_SHARE, _MOST_SHARE = 0.5, 1.6  # of the present K: a support farther off is past what a polish can mend
_UPWARD = 0.6  # supports are scored outward from this far above K, because a polish sheds more easily than it adds
_SAME_OPTIMUM = 4  # in margins: two fits of one size whose scores are this close have the same components
# A trial holds the neighbours still, so it understates what a move gains, and a merge by far the most. These are the
# losses, in component costs, up to which whole-mixture EM has been seen to turn one into a win.
_NEAR_MERGE, _NEAR_SPLIT = 6, 0.6
# EM can make up this much, for each row and in all, of a structure's lag at fixed responsibilities.
_LAG_PER_ROW, _LAG = 0.02, 50
# A chance split gains about a χ² with the new component's parameters. This multiple plus this offset is beyond it.
_CHANCE_FACTOR, _CHANCE_OFFSET = 2.5, 15
_MOST_STEPS = 2000
_TOLERANCE, _TOLERANCE_PER_ROW = 1e-3, 2e-7  # nats: far below any gap in the criterion that matters


class Search:
    """Minimise the problem's criterion over K, the structure and the components, with K at most `most`."""

    def __init__(self, problem: Problem, most: int, seed: int, report: Callable[[str], None]) -> None:
        self.problem, self.most, self.report = problem, most, report
        self.rng = np.random.default_rng(seed)
        self.levels: list[Fit] = []
        self.proposals: list[Gaussians] = []
        self.path: list[Step] = []
        self._halves: dict[Fit, list[Gaussians]] = {}
        self._last_splits: tuple[Fit | None, list[Move]] = None, []
        self._margin = problem.inflation  # a smaller gain in the criterion is unfinished EM, not a better mixture

    def run(self, start: Gaussians | None = None, spades: bool = True) -> Fit:
        self._build_pool()
        starts = [] if start is None else [self.problem.quick(start, 3)]
        fit = self._loosen(self._polish(min(self.levels + starts)))
        while spades:
            found = self._select(fit)
            if not self._better(found, fit):
                break
            fit = found
        return self._settle(fit)

    def _build_pool(self) -> None:
        self.report("building the pool")
        problem, structures = self.problem, self.problem.structures
        if problem.dim > WIDEST_DENSE:  # wide data get d × d work only once they show a need for it
            problem.structures = [structure for structure in structures if not structure.form.correlated] or structures
        self.levels = climb(problem, self.rng, self.most)
        # In the finest level, no two clusters share a component and pose as a correlation.
        if problem.structures != structures and correlated(problem.rows, self.levels[-1].mixture, self.rng):
            problem.structures = structures
            self.levels = climb(problem, self.rng, self.most)

    def _better(self, fit: Fit, than: Fit) -> bool:
        same = len(fit) == len(than) and fit.structure == than.structure
        return fit.score < than.score - self._margin * (2 if same else 1e-6) and len(fit) <= self.most

    def _select(self, fit: Fit) -> Fit:
        """One SPADES round: polish the best support, and the best one that is larger than `fit`."""
        self.report(f"selecting, {len(fit)} components so far")
        parts = [level.mixture for level in self.levels] + [fit.mixture, *self._halves.get(fit, [])]
        while sum(map(len, parts)) > _MOST_ATOMS:
            parts.remove(max(parts, key=len))
        self.proposals, self.path = propose(self.problem.rows, parts, fit.mixture)
        largest = min(_MOST_SHARE * len(fit) + 3, self.most)
        near = [p for p in self.proposals if _LEAST_SHARE * len(fit) <= len(p) <= largest]
        by_size = {len(p): p for p in near}
        sizes = sorted(by_size, key=lambda k: abs(k - len(fit) - _UPWARD))[:_PROPOSALS]
        scored = sorted(self.problem.quick(by_size[k], 2) for k in sizes)
        chosen = dict.fromkeys(scored[:1] + [found for found in scored if len(found) > len(fit)][:1])
        return min([fit, *(self._polish(found, fit) for found in chosen)])

    def _loosen(self, fit: Fit) -> Fit:
        """Search with the freest structure too: what a rigid one patches with many components may be few."""
        if self.problem.dim <= _FULL_IS_CHEAP:
            structures = self.problem.allowed(max(1, len(fit) // 2))[::-1]
        else:
            structures = [structure for _, structure in self.problem.ranked(self.problem.moments(fit.mixture))]
        freest = next((structure for structure in structures if not structure.tied), fit.structure)
        if freest == fit.structure:
            return fit
        return min(fit, self._polish(self.problem.start(fit.mixture, freest, 3), fit))

    def _polish(self, fit: Fit, rival: Fit | None = None) -> Fit:
        """Move and switch structure while that helps. Give up on arriving where `rival` already is."""
        fit = self.problem.em(fit.moments, fit.structure, _STEPS)
        while rival is None or not self._same(fit, rival):
            self.report(f"polishing {len(fit)} components")
            found = self._move(fit) or self._restructure(fit)
            if found is None:
                break
            fit = found
        return fit if rival is None or not self._same(fit, rival) else rival

    def _same(self, fit: Fit, rival: Fit) -> bool:
        alike = len(fit) == len(rival) and fit.structure == rival.structure
        return alike and abs(fit.score - rival.score) < _SAME_OPTIMUM * self._margin

    def _move(self, fit: Fit) -> Fit | None:
        """A better fit that merges, splits or births reach, if there is one. Whole-mixture EM has the last word."""
        trials = Trials(self.problem, fit)
        fewer = merges(trials)
        if found := self._try_winners(fit, fewer):
            return found
        more = splits(trials)
        self._halves[fit] = [move.added for move in more]
        room = self.most - len(fit)
        if found := self._try_winners(fit, compatible(more, room)):
            return found
        cost = trials.cost * self._margin
        near = [m for m in compatible(fewer, 2) if m.change < _NEAR_MERGE * cost] + births(trials)[: 3 * room]
        near += [m for m in compatible(more, min(room, 2)) if m.change < _NEAR_SPLIT * cost]
        for move in near:
            if self._better(found := self._test(fit, [move]), fit):
                return found
        return None

    def _try_winners(self, fit: Fit, moves: list[Move]) -> Fit | None:
        winners = compatible([move for move in moves if move.change < 0])
        while winners:
            if self._better(found := self._test(fit, winners), fit):
                return found
            winners = winners[: len(winners) // 3]
        return None

    def _test(self, fit: Fit, moves: list[Move], steps: int = _STEPS) -> Fit:
        mixture = apply(fit.mixture, moves)
        if fit.structure not in self.problem.allowed(len(mixture)):
            return self.problem.quick(mixture, steps)
        return self.problem.start(mixture, fit.structure, steps)

    def _restructure(self, fit: Fit) -> Fit | None:
        if len(self.problem.structures) == 1:
            return None
        moments = self.problem.moments(fit.mixture)
        ranked = self.problem.ranked(moments)
        own = next((score for score, structure in ranked if structure == fit.structure), math.inf)
        reach = own + _LAG * self._margin + _LAG_PER_ROW * self.problem.criterion.n
        rivals = [structure for score, structure in ranked if structure != fit.structure and score < reach][:2]
        found = min([self.problem.em(moments, structure, _STEPS) for structure in rivals], default=fit)
        return found if self._better(found, fit) else None

    def _settle(self, fit: Fit) -> Fit:
        """Score K − 1 and K + 1, so that the user sees how clear the choice is, and run EM to the end."""
        self.report(f"finishing {len(fit)} components")
        while True:
            # The pull on small components can cost a little score as EM goes on. Only beating both counts as progress.
            start, fit = fit, self.converge(fit)
            trials = Trials(self.problem, fit)
            moves = compatible(merges(trials), 1)
            self._last_splits = fit, splits(trials)
            if len(fit) < self.most:
                moves += compatible(self._last_splits[1], 1)
            for move in moves:
                self._test(fit, [move], 3 * _STEPS)
            best = min(found for found in self.problem.record.values() if len(found) <= self.most)
            if not self._better(best, min(start, fit)):
                return fit
            fit = min(best, self._polish(best))

    def with_suspects(self, fit: Fit) -> Gaussians | None:
        """The fit with any splits that beat chance on this sample but not the criterion, or None if there are none."""
        chance = _CHANCE_FACTOR * fit.structure.own_parameters(self.problem.dim) + _CHANCE_OFFSET
        settled, moves = self._last_splits
        moves = moves if settled is fit else splits(Trials(self.problem, fit))
        suspects = [move for move in moves if move.hint > chance]
        return apply(fit.mixture, suspects) if suspects else None

    def converge(self, fit: Fit) -> Fit:
        tolerance = max(_TOLERANCE, _TOLERANCE_PER_ROW * self.problem.evidence)
        return self.problem.em(fit.moments, fit.structure, _MOST_STEPS, tolerance)

    def resize(self, fit: Fit, k: int) -> Fit:
        """The best fit with exactly k components, starting from the free choice, from SPADES and from the ladder."""
        self.report(f"placing {k} components")
        self.problem.keep_all = True
        starts = [fit, min(self.levels, key=lambda level: abs(len(level) - k))]
        starts += [self.problem.quick(p, 3) for p in sorted(self.proposals, key=lambda p: abs(len(p) - k))[:2]]
        fits = []
        for found in starts:
            while len(found) != k:
                found = self._test(found, self._towards(found, k))
            fits.append(self._restructure(found) or found)
        return self.converge(min(fits + [found for found in self.problem.record.values() if len(found) == k]))

    def _towards(self, fit: Fit, k: int) -> list[Move]:
        trials, gap = Trials(self.problem, fit), k - len(fit)
        moves = merges(trials) if gap < 0 else splits(trials)
        if moves:
            return compatible(moves, (abs(gap) + 1) // 2)
        if gap < 0:
            return [Move(0.0, (int(fit.mixture.weights.argmin()),), fit.mixture[:0])]
        # Too few rows for a split trial: give the worst-fitted row a component of its own.
        worst = trials.rows.columns[:, trials.density.argmin()].cpu().numpy()
        return [Move(0.0, (), single(1 / self.problem.evidence, worst, fit.mixture.variances.min(0)))]
