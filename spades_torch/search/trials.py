"""Local EM: replace a few components and refit only their successors, on only their rows.

The rest of the mixture enters as a fixed background density, and all trials of one kind share each E-step.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..em.expectation import expect
from ..em.forms import DIAGONAL
from ..em.gaps import drawn
from ..em.gaussians import Gaussians, join, tie
from ..em.problem import LEAST_ROWS, Fit, Problem
from ..em.rows import Moments, Rows
from ..em.structures import typical_variances
from .patches import Ownership, Patches

_STALLED = 0.02  # a step that gains less in the criterion shows that the trial has converged
_OPTIMISM = 3  # EM can speed up as two halves part, so a trial may hope for this multiple of its present pace
_CLEAR_WIN = 8  # in component costs: a trial that has won by this much needs no more steps


@dataclass(frozen=True, eq=False)
class Move:
    change: float  # in the criterion, as far as the trial can tell
    removed: tuple[int, ...]
    added: Gaussians


class Outcome(NamedTuple):
    """Of J trials with c components each."""

    changes: ndarray  # (J,); infinite where a component starved
    components: Gaussians  # J × c

    def moves(self, groups: ndarray) -> list[Move]:
        size = len(self.components) // len(groups)
        return [
            Move(float(change), tuple(group), self.components[j * size : (j + 1) * size])
            for j, (change, group) in enumerate(zip(self.changes, groups.tolist()))
            if np.isfinite(change)
        ]


def apply(mixture: Gaussians, moves: list[Move]) -> Gaussians:
    kept = np.delete(np.arange(len(mixture)), [j for move in moves for j in move.removed])
    return join([move.added for move in moves] + ([mixture[kept]] if len(kept) else [])).normalised()


def compatible(moves: list[Move], most: int | None = None) -> list[Move]:
    """The best moves, no two of which touch the same component."""
    chosen: list[Move] = []
    touched: set[int] = set()
    for move in sorted(moves, key=lambda move: move.change):
        if touched.isdisjoint(move.removed):
            chosen.append(move)
            touched.update(move.removed)
    return chosen[:most]


class Trials:
    def __init__(self, problem: Problem, fit: Fit) -> None:
        self.problem, self.fit, self.rows = problem, fit, problem.rows
        self._ownership = Ownership(self.rows, fit.mixture, hard=problem.criterion.name == "icl")
        self.density, self.patches = self._ownership.density, self._ownership.patches
        self._typical = typical_variances(fit.moments, problem.limits)
        self.cost = problem.criterion.cost * fit.structure.own_parameters(problem.dim)  # of one more component

    @cached_property
    def overlap(self) -> ndarray:
        return self._ownership.overlap()

    @cached_property
    def filled(self) -> Rows:
        """The rows with draws in their gaps."""
        return drawn(self.rows, self.fit.mixture, np.random.default_rng(0))

    def run(self, patches: Patches, which: ndarray, starts: Gaussians, steps: int) -> Outcome:
        """EM for J trials, the j-th on patch `which[j]`. Each drops out once its result is clear."""
        count, size = len(which), len(starts) // len(which)
        groups = patches.groups[which]
        mass = self.fit.mixture.weights[groups].sum(1)
        before = patches.misfit[which] + self.cost * self.fit.moments.inflation[groups].sum(1)
        components = mixture = self._own_copy(starts)
        changes, running = np.full(count, np.inf), np.arange(count)
        for step in range(steps + 1):
            moments = self._expect(patches, which[running], mixture)
            misfit = self.problem.criterion.misfit(moments.likelihoods)
            inflation = moments.inflation.reshape(-1, size)
            change = misfit + self.cost * inflation.sum(1) - before[running]
            going = ~self._starved(moments, size)
            gain = changes[running] - change
            changes[running] = np.where(going, change, np.inf) if step else np.inf
            if step > 1:
                going &= ~self._settled(change, gain, inflation.mean(1), steps - step)
            if step == steps or not going.any():
                break
            running = running[going]
            mixture = self._maximise(moments[np.flatnonzero(going.repeat(size))], mass[running])
            _store(mixture, components, (running[:, None] * size + np.arange(size)).ravel())
        return Outcome(changes, components)

    def _own_copy(self, starts: Gaussians) -> Gaussians:
        whole = self.fit.mixture
        covariances = tie(whole.covariances[0], len(starts)) if self.fit.structure.tied else starts.covariances.copy()
        return Gaussians(starts.weights.copy(), starts.means.copy(), covariances, whole.form)

    def _expect(self, patches: Patches, which: ndarray, mixture: Gaussians) -> Moments:
        structure, size = self.fit.structure, len(mixture) // len(which)
        form = DIAGONAL if structure.tied else structure.form  # a tied covariance stays as it is
        jobs = np.stack([patches.edges[which], patches.edges[which + 1], np.arange(len(which)) * size], 1)
        rows = patches.rows
        return Moments.of(expect(rows.columns, rows.extras, rows.most_gaps, jobs, size, mixture, form), mixture, form)

    def _maximise(self, moments: Moments, mass: ndarray) -> Gaussians:
        """The M-step, in which each trial keeps the weight, `mass`, of the components that it replaces."""
        counts, structure = moments.counts.reshape(len(mass), -1), self.fit.structure
        weights = (counts * (mass / counts.sum(1))[:, None]).ravel()
        if structure.tied:
            return Gaussians(weights, moments.means, tie(self.fit.mixture.covariances[0], len(weights)), structure.form)
        return structure.maximise(moments, self.problem.limits, self._typical).weighted(weights)

    def _starved(self, moments: Moments, size: int) -> ndarray:
        return (moments.evidence.reshape(-1, size).min(1) <= LEAST_ROWS) & (not self.problem.keep_all)

    def _settled(self, change: ndarray, gain: ndarray, unit: ndarray, steps_left: int) -> ndarray:
        """Whether each trial has converged, has clearly won, or cannot come close at its present pace."""
        hopeless = change > _OPTIMISM * steps_left * gain + self.cost * unit / 2
        return (gain < _STALLED * unit) | hopeless | (change < -_CLEAR_WIN * self.cost * unit)


def _store(new: Gaussians, held: Gaussians, places: ndarray) -> None:
    held.weights[places], held.means[places] = new.weights, new.means
    if not held.tied:
        held.covariances[places] = new.covariances
