"""Remember trials, so that none is run again on components that have not changed."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray
from scipy.spatial.distance import cdist

from ..em.problem import Fit
from ..em.rows import Rows
from .trials import Move

Key = tuple[str, tuple[int, ...]]  # the kind of a move, and the names of the components that it replaces

# A component is the same while twice its divergence from what it was stays below the first figure, which is a shift
# of a tenth of a width, and its rows times that stay below the second, which is less than a component costs.
_SAME_SHAPE, _SAME_FIT = 0.01, 8.0
_TAKEN = 0.5  # in log-density; where the mixture has risen by more, another component has taken a move's rows


class Memory:
    """Gives each component a name that lasts while it stays as it is, and files moves under their members' names."""

    def __init__(self) -> None:
        self._moves: dict[Key, Move | None] = {}
        self._densities: dict[Key, ndarray] = {}  # at the means that each move would add
        self._failed: set[tuple[int, tuple[int, ...]]] = set()
        self._structure, self._issued = "", 0
        self._names = np.zeros(0, int)
        self._then = np.zeros((0, 0))  # each component's log-weight, mean and log-variances when it was named

    def meet(self, fit: Fit) -> None:
        """Name the components of the fit that the next calls are about."""
        mixture = self._mixture = fit.mixture
        now = np.c_[np.log(np.maximum(mixture.weights, 1e-300)), mixture.means, np.log(mixture.variances)]
        names = self._issued + np.arange(len(fit))
        self._issued += len(fit)
        if fit.structure.name == self._structure:
            nearest = cdist(now, self._then, "sqeuclidean").argmin(1)
            units = np.c_[np.ones(len(fit)), mixture.variances, np.full(mixture.means.shape, 2.0)]
            divergence = ((now - self._then[nearest]) ** 2 / units).sum(1)
            same = (divergence < _SAME_SHAPE) & (divergence * fit.moments.evidence < _SAME_FIT)
            same &= np.bincount(nearest)[nearest] == 1
            names[same], now[same] = self._names[nearest[same]], self._then[nearest[same]]
        self._structure, self._names, self._then = fit.structure.name, names, now

    def moves(self, kind: str, groups: ndarray, run: Callable[[ndarray], list[Move]]) -> list[Move]:
        """The moves on `groups`, (T, s). `run` is given only the groups that have changed since their last trial."""
        members = list(map(tuple, groups.tolist()))
        keys = [(kind, self._named(group)) for group in members]
        for key, density in self._measure(keys).items():
            if (density - self._densities[key]).max() > _TAKEN:
                del self._moves[key]
        new = [i for i, key in enumerate(keys) if key not in self._moves]
        if new:
            found = {move.removed: move for move in run(groups[new])}
            self._moves.update((keys[i], found.get(members[i])) for i in new)
            self._densities |= self._measure([keys[i] for i in new])
        return [replace(move, removed=group) for group, key in zip(members, keys) if (move := self._moves[key])]

    def _measure(self, keys: list[Key]) -> dict[Key, ndarray]:
        """The mixture's log-density at the means that each remembered split would add."""
        splits = {key: move.added.means for key in keys if (move := self._moves.get(key)) and len(key[1]) == 1}
        if not splits:
            return {}
        densities = Rows.of(torch.from_numpy(np.concatenate(list(splits.values())))).log_density(self._mixture)
        return dict(zip(splits, densities.numpy().reshape(len(splits), -1)))

    def has_failed(self, move: Move) -> bool:
        """Whether whole-mixture EM has already rejected it."""
        return (len(move.added), self._named(move.removed)) in self._failed

    def note_failure(self, move: Move) -> None:
        if move.removed:
            self._failed.add((len(move.added), self._named(move.removed)))

    def _named(self, group: tuple[int, ...]) -> tuple[int, ...]:
        names = self._names[list(group)].tolist()
        return tuple(sorted(names) if len(names) == 2 else names)  # a triple's first member is the one to go
