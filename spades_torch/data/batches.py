"""Read arrays, memory maps, data sets and loaders as one kind of stream."""

import mmap
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from .arrays import as_rows
from .loaders import check_loader, in_order, loader_for, refuse_several
from .unpacking import Unpacking

_BATCH_VALUES = 2**19


def is_stream(X: Any) -> bool:
    """Whether X yields batches, as opposed to being a table of rows."""
    if isinstance(X, DataLoader | Dataset):
        return True
    refuse_several(X)
    tabular = isinstance(X, list | tuple | range | str | Mapping) or hasattr(X, "__array__") or hasattr(X, "shape")
    return not tabular and hasattr(X, "__iter__")


def as_table(X: Any) -> Any:
    """Something with a shape that can be sliced by rows, without reading a file or a memory map."""
    if isinstance(X, str | os.PathLike):
        if not os.fspath(X).lower().endswith(".npy"):
            raise ValueError(f"X is text: {X!r}. Pass numbers, or the path of a .npy file.")
        return np.load(X, mmap_mode="r", allow_pickle=False)
    if hasattr(X, "tocsr"):  # a SciPy sparse matrix, which is made dense batch by batch
        return X.tocsr()
    sliceable = isinstance(X, np.ndarray | Tensor) or hasattr(X, "iloc")
    return X if sliceable and len(X.shape) else as_rows(X, gaps=True)


class Slices:
    """The batches of a table, or of share `rank` of `ranks` nearly equal shares of it."""

    def __init__(self, table: Any, weights: Any, size: int | None = None, rank: int = 0, ranks: int = 1) -> None:
        if weights is not None:
            weights = weights if hasattr(weights, "iloc") or isinstance(weights, Tensor) else np.asarray(weights)
            if tuple(weights.shape) != (table.shape[0],):
                raise ValueError(f"sample_weight has shape {tuple(weights.shape)}, but X has {table.shape[0]} rows.")
        size = size or max(256, _BATCH_VALUES // max(1, int(np.prod(table.shape[1:]))))
        self.table, self.weights = table, weights
        self.starts = range(table.shape[0] * rank // ranks, table.shape[0] * (rank + 1) // ranks, size)

    def __len__(self) -> int:
        return len(self.starts)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for start in self.starts:
            rows = slice(start, min(start + self.starts.step, self.starts.stop))
            weights = None if self.weights is None else getattr(self.weights, "iloc", self.weights)[rows]
            yield {"x": getattr(self.table, "iloc", self.table)[rows], "sample_weight": weights}
            _release_pages(self.table)


def _release_pages(table: Any) -> None:
    """Hand a read-only memory map's pages back to the system's cache, or this process would grow with the file."""
    mapping = table
    while isinstance(mapping, np.ndarray):
        mapping = mapping.base
    if isinstance(mapping, mmap.mmap) and hasattr(mapping, "madvise") and memoryview(mapping).readonly:
        mapping.madvise(mmap.MADV_DONTNEED)


class Batches:
    """A stream of checked (rows, weights) that can be read more than once.

    Args:
        dim: the number of columns that the rows must have.
        gaps: whether they may hold NaN.
        ordered: whether results are wanted row by row, for which a loader must not shuffle.
    """

    def __init__(
        self,
        X: Any,
        sample_weight: Any = None,
        device: torch.device | None = None,
        *,
        dim: int | None = None,
        gaps: bool = False,
        ordered: bool = False,
    ) -> None:
        self.device, self.dim, self.gaps = device, dim, gaps
        if is_stream(X):
            X = in_order(X) if ordered else X
            check_loader(X, sample_weight)
            self.source: Any = loader_for(X) if isinstance(X, Dataset) else X
        else:
            self.source = Slices(as_table(X), sample_weight)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        unpack = Unpacking(self.source, self.device, self.dim, self.gaps)
        for rows, weights in map(unpack, self.source):
            if len(rows):
                yield rows, weights
