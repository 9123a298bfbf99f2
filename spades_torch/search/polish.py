"""Improve a fit by rounds of local moves, for as long as that matters."""

import math
from collections.abc import Callable
from functools import lru_cache, partial

from ..em.problem import FEW, FEW_COLUMNS, Fit, Problem
from .moves import births, merges
from .splits import splits
from .trials import Move, Trials, apply, compatible

STEPS = 12  # EM steps after a move
_SPARING_STEPS = 3  # once the search has spent its effort
_SAME_OPTIMUM = 4  # in margins: two fits of one size whose scores are this close have the same components
# A trial holds the neighbours still, so it understates what a move gains, and a merge by far the most. These are the
# losses, in component costs, up to which whole-mixture EM has been seen to turn one into a win.
_NEAR_MERGE, _NEAR_SPLIT = 6, 0.6
# EM can make up this much, for each row and in all, of a structure's lag at fixed responsibilities.
_LAG_PER_ROW, _LAG = 0.02, 50
_PATIENCE = 4  # rounds, each of which raises the bar by that much again
_WORTHWHILE = 0.001  # nats a row for each column; a round on a rough fit that gains less is among the last


class Polisher:
    """Merges, splits and births with K at most `most`. Whole-mixture EM has the last word on each."""

    def __init__(self, problem: Problem, most: int, report: Callable[[str], None]) -> None:
        self.problem, self.most, self.report = problem, most, report
        self.margin = problem.inflation  # a smaller gain in the criterion is unfinished EM, not a better mixture
        self._rounds = 0
        # All three are asked for again and again about the latest fit.
        self.trials = trials = lru_cache(1)(partial(Trials, problem))
        self.merges = lru_cache(1)(lambda fit: merges(trials(fit)))
        self.splits = lru_cache(1)(lambda fit: splits(trials(fit)))

    def better(self, fit: Fit, than: Fit) -> bool:
        same = len(fit) == len(than) and fit.structure == than.structure
        return fit.score < than.score - self.margin * (2 if same else 1e-6) and len(fit) <= self.most

    def polish(self, fit: Fit, rival: Fit | None = None) -> Fit:
        """Move and switch structure while that matters. Give up on reaching `rival`."""
        fit = self.problem.em(fit.moments, fit.structure, STEPS)
        while rival is None or not self._same(fit, rival):
            self.report(f"polishing {len(fit)} components")
            found = self.round(fit) or self.restructure(fit)
            if found is None:
                return fit
            if self.is_slight(found, fit):
                return self.restructure(found) or found
            fit = found
        return rival

    def is_slight(self, found: Fit, fit: Fit) -> bool:
        """Whether the step from `fit` only refined a rough fit, for a gain that no user would see."""
        gain = max((fit.score - found.score) / 2, found.moments.likelihoods[0] - fit.moments.likelihoods[0])
        bar = _WORTHWHILE * max(self.problem.dim, FEW_COLUMNS) * (1 + self._rounds / _PATIENCE)
        small = gain < self.problem.criterion.n * bar
        return small and len(found) > FEW and self.problem.is_rough(found)

    def _same(self, fit: Fit, rival: Fit) -> bool:
        alike = len(fit) == len(rival) and fit.structure == rival.structure
        return alike and abs(fit.score - rival.score) < _SAME_OPTIMUM * self.margin

    def round(self, fit: Fit) -> Fit | None:
        """A better fit, from all winning moves at once or else from a near miss."""
        room = self.most - len(fit)
        self._rounds += 1
        fewer = self.merges(fit)
        merged = self._try_winners(fit, fewer)
        if merged and not self.is_slight(merged, fit):
            return merged
        fit = merged or fit
        more = self.splits(fit)
        return self._try_winners(fit, compatible(more, room)) or merged or self._try_near_misses(fit, fewer, more, room)

    def _try_winners(self, fit: Fit, moves: list[Move]) -> Fit | None:
        winners = compatible([move for move in moves if move.change < 0])
        while winners:
            if self.better(found := self.test(fit, winners), fit):
                return found
            winners = winners[: len(winners) // 3]
        return None

    def _try_near_misses(self, fit: Fit, fewer: list[Move], more: list[Move], room: int) -> Fit | None:
        cost = self.trials(fit).cost * self.margin
        near = [move for move in compatible(fewer, 2) if move.change < _NEAR_MERGE * cost]
        near += births(self.trials(fit))[: 3 * room]
        near += [move for move in compatible(more, min(room, 2)) if move.change < _NEAR_SPLIT * cost]
        return next((found for move in near if self.better(found := self.test(fit, [move]), fit)), None)

    def test(self, fit: Fit, moves: list[Move], steps: int = STEPS) -> Fit:
        mixture = apply(fit.mixture, moves)
        steps = min(steps, _SPARING_STEPS) if self.problem.is_spent else steps
        if fit.structure not in self.problem.allowed(len(mixture)):
            return self.problem.quick(mixture, steps)
        return self.problem.start(mixture, fit.structure, steps)

    def restructure(self, fit: Fit) -> Fit | None:
        if len(self.problem.structures) == 1:
            return None
        moments = self.problem.moments(fit.mixture)
        ranked = self.problem.ranked(moments)
        own = next((score for score, structure in ranked if structure == fit.structure), math.inf)
        reach = own + _LAG * self.margin + _LAG_PER_ROW * self.problem.criterion.n
        rivals = [structure for score, structure in ranked if structure != fit.structure and score < reach][:2]
        found = min([self.problem.em(moments, structure, STEPS) for structure in rivals], default=fit)
        return found if self.better(found, fit) else None
