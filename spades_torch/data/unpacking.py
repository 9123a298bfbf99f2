"""Find the rows and the weights in a batch.

A batch is an array, a tuple whose first item is one, or a dict with `x` and `sample_weight`. The rest of a tuple is
taken for labels. But torch's collate turns rows that are Python lists into one tensor for each column, which looks
just like that.
"""

from collections.abc import Mapping
from numbers import Integral, Number
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, default_collate

from ..notices import RowsWarning, warn
from .arrays import as_rows, as_weights


def is_bare_row(item: Any) -> bool:
    """Whether an item of a data set is a list or a tuple of numbers, and not a value with its label."""
    if not (isinstance(item, list | tuple) and item and all(isinstance(value, Number | None) for value in item)):
        return False
    if (
        isinstance(item, tuple)
        and len(item) == 2
        and not isinstance(item[0], Integral)
        and isinstance(item[1], Integral)
    ):
        warn(
            "The items are pairs of a number and a whole number, which is taken for a label. Yield lists to fit both.",
            RowsWarning,
        )
        return False
    return True


def split_item(item: Any) -> tuple[Any, Any]:
    """The rows, and their weights or None."""
    if isinstance(item, Mapping):
        if "x" not in item:
            raise ValueError(f"A dict batch needs its rows under 'x', but its keys are {list(item)}.")
        return item["x"], item.get("sample_weight")
    if not (isinstance(item, list | tuple) and item):
        return item, None

    first = item[0]
    like_rows = len(item) > 2 and all(getattr(part, "ndim", 0) == 1 and len(part) == len(first) for part in item)
    if isinstance(first, list | tuple):  # rows with their labels, or just a list of rows
        labelled = any(not isinstance(part, list | tuple) for part in item) or isinstance(
            first[0], list | tuple | Tensor
        )
        return first if labelled else item, None
    if like_rows:
        warn(
            f"Of {len(item)} vectors in a batch, the first is fitted and the others are taken for labels.", RowsWarning
        )
    return first if hasattr(first, "shape") or (isinstance(item, tuple) and len(item) == 2) else item, None


class Unpacking:
    """Turns each batch of one pass over `source` into checked rows and weights."""

    def __init__(self, source: Any, device: torch.device | None, dim: int | None = None, gaps: bool = False) -> None:
        self.device, self.dim, self.gaps, self.rows, self.batches = device, dim, gaps, 0, 0
        self.loader = source if isinstance(source, DataLoader) else None
        iterable = isinstance(getattr(self.loader, "dataset", None), IterableDataset)
        self._collated = self.loader is not None and self.loader.collate_fn is default_collate
        self._workers = source.num_workers if iterable else 0
        self._first: Tensor | None = None
        self._replays = False
        self._lists: bool | None = None

    def __call__(self, batch: Any) -> tuple[Tensor, Tensor]:
        if self._collated and _are_columns(batch) and self._rows_are_lists(batch):
            batch = {"x": batch}
        rows, weights = split_item(batch)
        if self._collated and _are_columns(rows):
            rows = torch.stack([column.double() for column in rows], 1)
        rows = as_rows(rows, self.device, self.dim, self.rows, self.gaps).detach()
        weights = as_weights(weights, rows)

        if self._is_a_replay(rows):
            return rows[:0], weights[:0]
        self.rows += len(rows)
        return rows, weights

    def _rows_are_lists(self, batch: list[Tensor]) -> bool:
        assert self.loader is not None
        if self._lists is None and not isinstance(self.loader.dataset, IterableDataset):
            self._lists = is_bare_row(self.loader.dataset[0])
        elif self._lists is None:  # to look at an item might use it up. Python's numbers come in 64 bits.
            self._lists = len(batch) > 2 or (batch[-1].dtype == batch[0].dtype and batch[0].element_size() == 8)
            meaning = "columns" if self._lists else "one column and its labels"
            advice = "To be sure, pass the data set itself, or let it yield arrays."
            if len(batch) > 1:
                warn(
                    f"The loader gives {len(batch)} vectors for a batch, which are taken for {meaning}. {advice}",
                    RowsWarning,
                )
        return self._lists

    def _is_a_replay(self, rows: Tensor) -> bool:
        """Workers take turns. If the second brings what the first did, each reads the whole iterable data set."""
        turn, self.batches = self.batches, self.batches + 1
        if self._workers > 1 and turn == 0:
            self._first = rows.nan_to_num()
        elif self._first is not None and turn == 1 and torch.equal(rows.nan_to_num(), self._first):
            self._replays = True
            warn(f"Each of the loader's {self._workers} workers reads all rows. They count once.", RowsWarning)
        return self._replays and turn % self._workers > 0


def _are_columns(value: Any) -> bool:
    return isinstance(value, list | tuple) and bool(value) and all(getattr(part, "ndim", 0) == 1 for part in value)
