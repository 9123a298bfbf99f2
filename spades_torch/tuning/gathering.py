"""The one pass that gives `Spades` its statistics, fold by fold, and the rows that "auto" needs."""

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

    A row's fold comes from a hash of its values, so that order and batching do not matter.
    """

    def __init__(self, dictionary: Dictionary, folds: int, seed: int, keep_sample: bool) -> None:
        super().__init__()
        self.dictionary, self.count, self.seed = dictionary, folds, seed
        self.sample = Sample(HELD_ROWS, seed) if keep_sample else None
        self._folds: dict[int, Statistics] = {}

    def _add(self, rows: Tensor, weights: Tensor) -> None:
        rows = self.dictionary._rows(rows)
        weights = weights.to(rows.device)
        if self.sample is not None:
            self.sample.update(rows, weights)
        folds = row_hashes(rows, self.seed) % self.count
        for fold in folds.unique().tolist():
            own = folds == fold if self.count > 1 else slice(None)
            self._include(fold, self.dictionary._statistics(rows[own], weights[own]))

    def _include(self, fold: int, statistics: Statistics) -> None:
        self._folds[fold] = self._folds[fold] + statistics if fold in self._folds else statistics

    def folds(self) -> list[Statistics]:
        return [self._folds[fold] for fold in sorted(self._folds)]

    def _export(self) -> State:
        return {
            "folds": [(fold, s._sum, s._sum_square, tuple(s._tally)) for fold, s in self._folds.items()],
            "sample": None if self.sample is None else self.sample.export(),
        }

    def _merge(self, state: State) -> None:
        for fold, first, second, tally in state["folds"]:
            self._include(fold, Statistics(first, second, Tally(*tally)))
        if self.sample is not None:
            self.sample.merge(state["sample"])
