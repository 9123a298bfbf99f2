"""Read arrays, memory maps, data sets and loaders as one kind of stream."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset

from .arrays import as_rows, as_weights

_BATCH_VALUES = 2**19


class NpyFile:
    """A `.npy` file, mapped anew for each slice so that its pages do not pile up in this process."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = path
        self.shape = self._map().shape

    def _map(self) -> np.ndarray:
        return np.load(self.path, mmap_mode="r", allow_pickle=False)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> np.ndarray:
        return np.array(self._map()[rows])


def is_stream(X: Any) -> bool:
    """Whether X yields batches, as opposed to being a table of rows."""
    if isinstance(X, DataLoader | Dataset):
        return True
    tabular = isinstance(X, list | tuple | range | str | Mapping) or hasattr(X, "__array__") or hasattr(X, "shape")
    return not tabular and hasattr(X, "__iter__")


def as_table(X: Any) -> Any:
    """Something with a shape that can be sliced by rows, without reading a file or a memory map."""
    if isinstance(X, str | os.PathLike):
        if not os.fspath(X).lower().endswith(".npy"):
            raise ValueError(f"X is text: {X!r}. Pass numbers, or the path of a .npy file.")
        return NpyFile(X)
    sliceable = isinstance(X, np.ndarray | Tensor | NpyFile) or hasattr(X, "iloc")
    return X if sliceable and len(X.shape) else as_rows(X)


def slices(table: Any, weights: Any, size: int | None = None, rank: int = 0, ranks: int = 1) -> Iterator[dict]:
    """Batches of a table. Process `rank` of `ranks` gets every `ranks`-th batch."""
    size = size or max(256, _BATCH_VALUES // max(1, int(np.prod(table.shape[1:]))))
    if weights is not None:
        weights = weights if hasattr(weights, "iloc") or isinstance(weights, Tensor) else np.asarray(weights)
        if tuple(weights.shape) != (len(table),):
            raise ValueError(f"sample_weight has shape {tuple(weights.shape)}, but X has {len(table)} rows.")
    for start in range(rank * size, len(table), ranks * size):
        rows = slice(start, start + size)
        part = None if weights is None else getattr(weights, "iloc", weights)[rows]
        yield {"x": getattr(table, "iloc", table)[rows], "sample_weight": part}


def unpack(batch: Any, device: torch.device | None, first_row: int = 0) -> tuple[Tensor, Tensor]:
    """Rows and weights of a batch: an array, a tuple that starts with one, or a dict with `x` and `sample_weight`.

    The rest of a tuple is taken for labels and ignored.
    """
    weights = None
    if isinstance(batch, Mapping):
        if "x" not in batch:
            raise ValueError(f"A dict batch needs its rows under 'x', but its keys are {list(batch)}.")
        batch, weights = batch["x"], batch.get("sample_weight")
    elif isinstance(batch, list | tuple) and batch and hasattr(batch[0], "shape"):
        batch = batch[0]
    rows = as_rows(batch, device, first_row=first_row).detach()
    return rows, as_weights(weights, rows)


class Batches:
    """A stream of checked (rows, weights) that can be read more than once."""

    def __init__(self, X: Any, sample_weight: Any = None, device: torch.device | None = None) -> None:
        self.sample_weight, self.device, self.streams = sample_weight, device, is_stream(X)
        if self.streams and sample_weight is not None:
            raise ValueError("With a loader, put the weights in its batches: {'x': rows, 'sample_weight': weights}.")
        if isinstance(X, Dataset):
            X = loader_for(X)
        self.source = X if self.streams else as_table(X)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        seen = 0
        for batch in self.source if self.streams else slices(self.source, self.sample_weight):
            rows, weights = unpack(batch, self.device, seen)
            seen += len(rows)
            if len(rows):
                yield rows, weights


def loader_for(dataset: Dataset, batch_size: int | None = None, **options: Any) -> DataLoader:
    """A loader over a data set whose items are rows, or over an iterable one whose items are whole batches."""
    if isinstance(dataset, IterableDataset):
        items = iter(dataset)
        first = None if items is dataset else next(items, None)
        if isinstance(first, Mapping):
            first = first.get("x")
        elif isinstance(first, list | tuple) and first:
            first = first[0]
        if getattr(first, "ndim", 0) > 1:
            return DataLoader(dataset, batch_size=None, **options)
    return DataLoader(dataset, batch_size=batch_size or 4096, **options)
