"""Share rows among processes, each row to exactly one."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset

from ..data.arrays import check_count
from ..data.batches import Batches, Slices, as_table, is_stream
from ..data.frames import fitted_names
from ..data.loaders import check_loader, loader_for
from .packages import EitherPackage, pl


class Share:
    """One process's batches. Lightning adds no sampler to it, and it has no length that could be zero."""

    def __init__(self, batches: Any, rank: int = 0, ranks: int = 1) -> None:
        self.batches, self.rank, self.ranks = batches, rank, ranks

    def __iter__(self) -> Iterator[Any]:
        return islice(self.batches, self.rank, None, self.ranks)


class _SizedShare(Share):
    def __len__(self) -> int:
        return len(self.batches)


class _Unpacked:
    """A loader's batches as dicts. What they hold can only be told while the loader is at hand."""

    def __init__(self, loader: Any) -> None:
        self.batches = Batches(loader, gaps=True)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return ({"x": rows, "sample_weight": weights} for rows, weights in self.batches)


class SpadesDataModule(EitherPackage, pl.LightningDataModule):
    """Batches of an array, tensor, data frame, `.npy` path or data set, shared among processes without padding.

    Args:
        X: the rows.
        sample_weight: (n,), for tables. A data set yields dicts with `x` and `sample_weight` instead.
        batch_size: rows in a batch. The default suits the table's width.
        num_workers: loader processes, for map-style data sets. An iterable one is read in the main process.
        sharded: an iterable data set already gives each process its own rows. Otherwise every process must see
            the same batches in the same order, and keeps every `world_size`-th.
    """

    _base = "LightningDataModule"

    def __init__(
        self,
        X: Any,
        sample_weight: Any = None,
        *,
        batch_size: int | None = None,
        num_workers: int = 0,
        sharded: bool = False,
    ) -> None:
        super().__init__()
        if is_stream(X):
            check_loader(X, sample_weight)
        self.X, self.sample_weight, self.columns = X, sample_weight, fitted_names(X)
        self.batch_size = None if batch_size is None else check_count("batch_size", batch_size)
        self.num_workers, self.sharded = num_workers, sharded

    def setup(self, stage: str) -> None:
        """The rows serve any stage, but are no validation set for their own fit."""
        if stage == "validate":
            vars(self)["val_dataloader"] = self.train_dataloader

    def teardown(self, stage: str) -> None:
        vars(self).pop("val_dataloader", None)

    def test_dataloader(self) -> Any:
        return self.train_dataloader()

    predict_dataloader = test_dataloader

    def train_dataloader(self) -> Any:
        X = self.X
        rank, ranks = (0, 1) if self.trainer is None else (self.trainer.global_rank, self.trainer.world_size)
        if isinstance(X, DataLoader) and not isinstance(X.dataset, IterableDataset):
            return X  # Lightning shares it, and the module drops the padding
        batches: Any
        if not is_stream(X):
            batches = Slices(as_table(X), self.sample_weight, self.batch_size, rank, ranks)
        elif isinstance(X, Dataset) and not isinstance(X, IterableDataset):
            share = Subset(X, range(rank, len(X), ranks))  # type: ignore[arg-type]
            batches = loader_for(share, self.batch_size, num_workers=self.num_workers)
        else:
            batches = loader_for(X, self.batch_size) if isinstance(X, Dataset) else _Unpacked(X)
            return Share(batches) if self.sharded else Share(batches, rank, ranks)
        return _SizedShare(batches) if len(batches) else Share(batches)
