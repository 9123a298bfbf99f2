"""Remember trials, so that none is run again on components that have not changed."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy import ndarray
from scipy.spatial.distance import cdist

from .trials import Move, Trials

# A component is the same while twice its divergence from what it was stays below the first figure, which is a shift
# of a tenth of a width, and its rows times that stay below the second, which is less than a component costs.
_SAME_SHAPE, _SAME_FIT = 0.01, 8.0
_NEWBORN = 1.0  # a component whose divergence from all earlier ones is above this is no earlier one that has moved
_TAKEN = 1.0  # rows; once newborn components have taken this many of its rows, its trials are stale


class Memory:
    """Gives each component a name that lasts while it and its rows stay as they are, and files moves by name."""

    def __init__(self) -> None:
        self._moves: dict[tuple[str, tuple[int, ...]], Move | None] = {}
        self._failed: set[tuple[int, tuple[int, ...]]] = set()
        self._structure, self._issued = "", 0
        self._last: Trials | None = None
        self._names = np.zeros(0, int)
        self._then = np.zeros((0, 0))  # each component's log-weight, mean and log-variances when it was named

    def meet(self, trials: Trials) -> None:
        """Name the components of the fit that the next calls are about."""
        fit, mixture = trials.fit, trials.fit.mixture
        now = np.c_[np.log(np.maximum(mixture.weights, 1e-300)), mixture.means, np.log(mixture.variances)]
        names = self._issued + np.arange(len(fit))
        self._issued += len(fit)
        if fit.structure.name == self._structure:
            nearest = cdist(now, self._then, "sqeuclidean").argmin(1)
            units = np.c_[np.ones(len(fit)), mixture.variances, np.full(mixture.means.shape, 2.0)]
            divergence = ((now - self._then[nearest]) ** 2 / units).sum(1)
            same = (divergence < _SAME_SHAPE) & (divergence * fit.moments.evidence < _SAME_FIT)
            same &= np.bincount(nearest)[nearest] == 1
            if self._last and self._last.rows is trials.rows and (born := divergence > _NEWBORN).any():
                same &= self._last.held(trials.share_of(born))[nearest] < _TAKEN
            names[same], now[same] = self._names[nearest[same]], self._then[nearest[same]]
        self._structure, self._names, self._then = fit.structure.name, names, now
        self._last = trials

    def moves(self, kind: str, groups: ndarray, run: Callable[[ndarray], list[Move]]) -> list[Move]:
        """The moves on `groups`, (T, s). `run` is given only the groups that have changed since their last trial."""
        members = list(map(tuple, groups.tolist()))
        keys = [(kind, self._named(group)) for group in members]
        new = [i for i, key in enumerate(keys) if key not in self._moves]
        if new:
            found = {move.removed: move for move in run(groups[new])}
            self._moves.update((keys[i], found.get(members[i])) for i in new)
        return [replace(move, removed=group) for group, key in zip(members, keys) if (move := self._moves[key])]

    def has_failed(self, move: Move) -> bool:
        """Whether whole-mixture EM has already rejected it."""
        return (len(move.added), self._named(move.removed)) in self._failed

    def note_failure(self, move: Move) -> None:
        if move.removed:
            self._failed.add((len(move.added), self._named(move.removed)))

    def _named(self, group: tuple[int, ...]) -> tuple[int, ...]:
        names = self._names[list(group)].tolist()
        return tuple(sorted(names) if len(names) == 2 else names)  # a triple's first member is the one to go
