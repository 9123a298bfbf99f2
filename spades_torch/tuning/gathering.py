"""The one pass that gives `Spades` its statistics, fold by fold, and the rows that "auto" needs."""

import torch
from torch import Tensor

from ..data.passes import Pass, State
from ..data.sampling import Sample, row_hashes
from ..data.tally import Tally
from ..dictionaries.base import Dictionary
from ..dictionaries.statistics import Statistics

HELD_ROWS = 32768


class Count(Pass):
    """Only counts the rows."""

    def _add(self, rows: Tensor, weights: Tensor) -> None:
        pass

    def _export(self) -> State:
        return {}

    def _merge(self, state: State) -> None:
        pass


class Gathering(Pass):
    """Statistics for each fold and, if `keep_sample`, a bounded sample.

    A row's fold comes from a hash of its values, so that order and batching do not matter. Small data wait until
    the pass ends and are then dealt out in hash order, which makes the folds equal in size.
    """

    def __init__(self, dictionary: Dictionary, folds: int, seed: int, keep_sample: bool) -> None:
        super().__init__()
        self.dictionary, self.count, self.seed = dictionary, folds, seed
        self.sample = Sample(HELD_ROWS, seed) if keep_sample else None
        self._folds: dict[int, Statistics] = {}
        self._waiting: list[tuple[Tensor, Tensor]] = []

    def _add(self, rows: Tensor, weights: Tensor) -> None:
        rows = self.dictionary._rows(rows)
        weights = weights.to(rows.device)
        if self.sample is not None:
            self.sample.update(rows, weights)
        if self.count == 1:
            self._include(0, self.dictionary._statistics(rows, weights))
        else:
            self._waiting.append((rows.clone(), weights.clone()))
            if self.tally.rows > HELD_ROWS:
                self._deal()

    def _include(self, fold: int, statistics: Statistics) -> None:
        self._folds[fold] = self._folds[fold] + statistics if fold in self._folds else statistics

    def _deal(self) -> None:
        if not self._waiting:
            return
        rows, weights = map(torch.cat, zip(*self._waiting))
        self._waiting, hashes = [], row_hashes(rows, self.seed)
        folds = (hashes if self.tally.rows > HELD_ROWS else hashes.argsort(stable=True).argsort()) % self.count
        for fold in folds.unique().tolist():
            self._include(fold, self.dictionary._statistics(rows[folds == fold], weights[folds == fold]))

    def folds(self) -> list[Statistics]:
        self._deal()
        return [self._folds[fold] for fold in sorted(self._folds)]

    def _export(self) -> State:
        return {
            "folds": [(fold, s._sum, s._sum_square, tuple(s._tally)) for fold, s in self._folds.items()],
            "waiting": [tuple(map(torch.cat, zip(*self._waiting)))] if self._waiting else [],
            "sample": None if self.sample is None else self.sample.export(),
        }

    def _merge(self, state: State) -> None:
        for fold, first, second, tally in state["folds"]:
            self._include(fold, Statistics(first, second, Tally(*tally)))
        self._waiting += state["waiting"]
        if self.sample is not None:
            self.sample.merge(state["sample"])
