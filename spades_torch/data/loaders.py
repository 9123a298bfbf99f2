"""Data sets and loaders, read so that every row comes exactly once."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch.utils.data import (
    DataLoader,
    Dataset,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

from ..notices import RowsWarning, warn
from .arrays import as_tensor
from .unpacking import is_bare_row, split_item

_BATCH_ROWS = 4096


def refuse_several(source: Any) -> None:
    parts = source.values() if isinstance(source, Mapping) else source if isinstance(source, list | tuple) else ()
    if type(source).__name__ == "CombinedLoader" or isinstance(next(iter(parts), None), DataLoader | Dataset):
        raise ValueError(SEVERAL_LOADERS)


SEVERAL_LOADERS = (
    "Several loaders were given, whose batches cannot be told from rows and their labels. "
    "Give one, over a ConcatDataset or a ChainDataset."
)


def _sampler(loader: Any) -> Any:
    """The one that picks the rows."""
    sampler: Any = getattr(
        loader, "sampler" if getattr(loader, "batch_sampler", None) is None else "batch_sampler", None
    )
    while hasattr(sampler, "sampler"):
        sampler = sampler.sampler
    return sampler


def check_loader(loader: Any, sample_weight: Any = None) -> None:
    if sample_weight is not None:
        raise ValueError("With a loader, put the weights in its batches: {'x': rows, 'sample_weight': weights}.")
    sampler = _sampler(loader)
    if any(getattr(part, "drop_last", False) for part in (loader, getattr(loader, "batch_sampler", None), sampler)):
        warn("The loader has drop_last=True, so the fit misses its last rows.", RowsWarning)
    if isinstance(sampler, RandomSampler | WeightedRandomSampler) and (
        sampler.replacement or len(sampler) != len(loader.dataset)
    ):
        warn("The loader's sampler draws some rows twice or not at all, and differently in each pass.", RowsWarning)


def in_order(loader: Any) -> Any:
    """The loader without its shuffling, so that results line up with the data set."""
    sampler = _sampler(loader)
    random = isinstance(sampler, RandomSampler | SubsetRandomSampler | WeightedRandomSampler)
    if not (
        isinstance(loader, DataLoader) and (random or (isinstance(sampler, DistributedSampler) and sampler.shuffle))
    ):
        return loader
    size = loader.batch_size or getattr(loader.batch_sampler, "batch_size", None)
    own = {name: getattr(loader, name) for name in ("num_workers", "collate_fn", "worker_init_fn")}
    return DataLoader(loader.dataset, size, sampler=getattr(sampler, "indices", None), **own)


def loader_for(dataset: Dataset, batch_size: int | None = None, num_workers: int = 0) -> Any:
    """Batches of a data set whose items are rows, or are whole batches.

    An iterable one is read in this process, because each worker would replay all of it.
    """
    if isinstance(dataset, IterableDataset):
        return _Regrouped(dataset, batch_size or _BATCH_ROWS)
    return DataLoader(dataset, batch_size or _BATCH_ROWS, num_workers=num_workers, collate_fn=_collate)


class _Regrouped:
    """It never looks ahead, so a source that can be read only once loses nothing."""

    def __init__(self, dataset: IterableDataset, size: int) -> None:
        self.dataset, self.size = dataset, size

    def __iter__(self) -> Iterator[dict[str, Any]]:
        waiting, rows = [], 0
        for item in self.dataset:
            waiting.append(_as_batch(item))
            rows += len(waiting[-1][0])
            if rows >= self.size:
                yield _joined(waiting)
                waiting, rows = [], 0
        if waiting:
            yield _joined(waiting)


def _collate(items: list[Any]) -> dict[str, Any]:
    return _joined(list(map(_as_batch, items)))


def _as_batch(item: Any) -> tuple[Any, Any]:
    """Rows, (n, d), and their weights or None. They are copied, because a source may fill one buffer again."""
    rows, weights = (item, None) if is_bare_row(item) else split_item(item)
    rows = rows.detach().clone() if isinstance(rows, torch.Tensor) else np.array(rows)
    return rows.reshape(1, -1) if rows.ndim < 2 else rows, weights


def _joined(parts: list[tuple[Any, Any]]) -> dict[str, Any]:
    if len(shapes := {tuple(rows.shape[1:]) for rows, _ in parts}) > 1:
        raise ValueError(f"The data set's rows differ in shape: {' and '.join(map(str, sorted(shapes)[:2]))}.")
    join: Any = torch.cat if isinstance(parts[0][0], torch.Tensor) else np.concatenate
    rows = join([rows for rows, _ in parts])
    if all(weights is None for _, weights in parts):
        return {"x": rows}
    weights = [torch.ones(len(own)) if given is None else as_tensor(given).cpu().reshape(-1) for own, given in parts]
    return {"x": rows, "sample_weight": torch.cat([part.double() for part in weights])}
