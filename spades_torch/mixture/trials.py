"""Local EM: replace a few components and refit only their successors, on only their rows.

The rest of the mixture enters as a fixed background density, and all trials of one kind share each E-step.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..data.arrays import to_numpy
from .em import LEAST_ROWS, Fit, Problem
from .expectation import DENSE, DIAGONAL, expect
from .gaussians import Gaussians, join, tie
from .rows import Moments, Rows
from .structures import typical_variances

_OWNED = 1e-3  # a row takes part in a component's trials from this responsibility on


@dataclass(frozen=True, eq=False)
class Move:
    change: float  # in the criterion, as far as the trial can tell
    removed: tuple[int, ...]
    added: Gaussians
    hint: float = 0.0  # the fall in −2 log L for each independent row, if more rows could be sampled to confirm it


class Outcome(NamedTuple):
    """Of J trials with c components each."""

    changes: ndarray  # (J,); infinite where a component starved
    hints: ndarray  # (J,)
    components: Gaussians  # J × c

    def moves(self, groups: ndarray) -> list[Move]:
        size = len(self.components) // len(groups)
        return [
            Move(float(change), tuple(group), self.components[j * size : (j + 1) * size], float(hint))
            for j, (change, hint, group) in enumerate(zip(self.changes, self.hints, groups.tolist()))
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


@dataclass(frozen=True, eq=False)
class Patches:
    """The rows of T groups of components, laid end to end."""

    groups: ndarray  # (T, s)
    rows: Rows  # whose background is the density of all other components
    shares: Tensor  # each row's responsibility for its group
    edges: ndarray  # (T + 1,)
    misfit: ndarray  # (T,): −2 log L on these rows before the move


class Trials:
    def __init__(self, problem: Problem, fit: Fit) -> None:
        self.problem, self.fit, self.rows = problem, fit, problem.rows
        self.density, self.shares = self.rows.posterior(fit.mixture)
        owner, self._members = (self.shares > _OWNED).nonzero().T
        self._sizes = to_numpy(owner.bincount(minlength=len(fit)))
        self._typical = typical_variances(fit.moments, problem.limits)

    def overlap(self) -> ndarray:
        """Σ_i w_i r_ij r_ik, (K, K), with a zero diagonal."""
        doubtful = (self._members.bincount(minlength=len(self.rows)) > 1).nonzero()[:, 0]
        shares = self.shares.gather(1, doubtful.expand(len(self.fit), -1))
        overlap = to_numpy((shares * self.rows.weights[doubtful]) @ shares.T)
        np.fill_diagonal(overlap, 0)
        return overlap

    def patches(self, groups: ndarray) -> Patches:
        count, size = groups.shape
        lengths = self._sizes[groups.ravel()]
        starts = (self._sizes.cumsum() - self._sizes)[groups.ravel()]
        slot = self.rows.tensor(np.arange(groups.size).repeat(lengths))
        index = self._members[
            self.rows.tensor((starts - lengths.cumsum() + lengths).repeat(lengths) + np.arange(len(slot)))
        ]
        trial = slot // size
        each = self.shares.take(self.rows.tensor(groups * len(self.rows))[trial] + index[:, None])
        if size > 1:  # a row that two members share is listed once
            once = ((each > _OWNED).byte().argmax(1) == slot % size).nonzero()[:, 0]
            index, trial, each = index[once], trial[once], each[once]
        rows, shares, density = self.rows[index], each.sum(1), self.density[index]
        rest = (1 - shares).clamp(min=1e-15)
        rows.extras[2] = torch.maximum(rows.extras[2], density + rest.log())
        if self.problem.criterion.name == "icl":
            density = density + torch.maximum(each.amax(1), rest).log()
        misfit = -2 * density.new_zeros(count).index_add_(0, trial, density * rows.weights)
        edges = np.r_[0, to_numpy(trial.bincount(minlength=count)).cumsum()]
        return Patches(groups, rows, shares, edges, to_numpy(misfit))

    def run(self, patches: Patches, which: ndarray, starts: Gaussians, steps: int) -> Outcome:
        """EM for J trials, the j-th on patch `which[j]`."""
        fit, criterion, structure = self.fit, self.problem.criterion, self.fit.structure
        count, size = len(which), len(starts) // len(which)
        dense = structure.dense and not structure.tied  # a tied covariance stays as it is
        mass = fit.mixture.weights[patches.groups[which]].sum(1)
        before = patches.misfit[which]
        cost = criterion.cost * structure.own_parameters(self.problem.dim)
        before = before + cost * fit.moments.inflation[patches.groups[which]].sum(1)
        weights, means = starts.weights.copy(), starts.means.copy()
        covariances = tie(fit.mixture.covariances[0], len(starts)) if structure.tied else starts.covariances.copy()
        changes, running, mixture = np.full(count, np.inf), np.arange(count), Gaussians(weights, means, covariances)
        hints = np.zeros(count)
        for step in range(steps + 1):
            patch = which[running]
            jobs = np.stack([patches.edges[patch], patches.edges[patch + 1], np.arange(len(running)) * size], 1)
            sums = expect(patches.rows.columns, patches.rows.extras, jobs, size, mixture, DENSE if dense else DIAGONAL)
            moments = Moments.of(sums, mixture, dense)
            inflation = moments.inflation.reshape(-1, size)
            now = criterion.misfit(moments.likelihoods) + cost * inflation.sum(1) - before[running]
            gain = changes[running] - now
            starved = (moments.evidence.reshape(-1, size) <= LEAST_ROWS).any(1) & (not self.problem.keep_all)
            changes[running] = np.where(starved, np.inf, now) if step else np.inf
            least = inflation.min(1)
            hints[running] = (patches.misfit[patch] - criterion.misfit(moments.likelihoods)) / least * (least > 2)
            # A trial ends when it has clearly won, or cannot win at its present pace.
            unit = inflation.mean(1)
            settled = (
                (gain < 0.02 * unit) | (now > 3 * (steps - step) * gain + cost * unit / 2) | (now < -8 * cost * unit)
            )
            going = ~(starved | (settled & (step > 1)))
            if step == steps or not going.any():
                break
            running, moments = running[going], moments[np.flatnonzero(going.repeat(size))]
            counts = moments.counts.reshape(-1, size)
            places = (running[:, None] * size + np.arange(size)).ravel()
            weights[places], means[places] = (counts * (mass[running] / counts.sum(1))[:, None]).ravel(), moments.means
            if structure.tied:
                mixture = Gaussians(weights[places], moments.means, covariances[: len(places)])
            else:
                covariances[places] = structure.maximise(moments, self.problem.limits, self._typical).covariances
                mixture = Gaussians(weights[places], moments.means, covariances[places])
        return Outcome(changes, hints, Gaussians(weights, means, covariances))
