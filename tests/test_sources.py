"""No row is lost or counted twice, whatever the source: the fit is the plain array's, or there is a clear word."""

import warnings

import lightning
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import pytorch_lightning as pl
import torch
from sklearn.exceptions import ConvergenceWarning
from torch.utils.data import DataLoader, Dataset, IterableDataset, WeightedRandomSampler, get_worker_info

from spades_torch import GaussianDictionary, Spades, SpadesMixture
from spades_torch.lightning import SpadesDataModule, SpadesModule
from spades_torch.notices import RowsWarning

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
X = np.random.default_rng(0).normal(size=(300, 2)) + 8 * np.eye(3, 2).repeat(100, 0)
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "enable_checkpointing": False}
ITEMS = {
    "array": lambda row: row,
    "tensor": torch.tensor,
    "list": lambda row: row.tolist(),
    "tuple": lambda row: tuple(row.tolist()),
    "labelled array": lambda row: (row, 1),
    "labelled list": lambda row: (row.tolist(), 1),
    "dict of a list": lambda row: {"x": row.tolist(), "sample_weight": 1.0},
}


class Indexed(Dataset):
    def __init__(self, items):
        self.items = items

    def __len__(self):
        return len(self.items)

    def __getitem__(self, i):
        return self.items[i]


class Streamed(IterableDataset):
    def __init__(self, items):
        self.items = items

    def __iter__(self):
        yield from self.items


class SelfSharing(Streamed):
    def __iter__(self):
        worker = get_worker_info()
        yield from self.items[worker.id :: worker.num_workers] if worker else self.items


KINDS = [Indexed, Streamed, SelfSharing, lambda items: Streamed(iter(items))]


def counted():
    """Its statistics change with any row that is lost, repeated or misread."""
    return Spades(GaussianDictionary(8 * np.eye(3, 2), 3.0), 0.001)


def is_whole(found):
    return found._n == len(X) and torch.allclose(found._b, counted().fit(X)._b, rtol=1e-12)


@pytest.mark.parametrize("seed", range(56))
def test_any_source_gives_every_row_once(seed):
    rng = np.random.default_rng(seed)
    data = KINDS[seed % 4](list(map(list(ITEMS.values())[seed % 7], X)))
    size, workers, steps = (
        int(rng.choice([2, 37, 100, 999])),
        int(rng.choice([0, 0, 0, 2])),
        int(rng.choice([-1, -1, 1, 3, 4])),
    )
    in_a_loader, package = seed // 28, [None, pl, lightning][rng.integers(3)]
    source, estimator = DataLoader(data, size, num_workers=workers) if in_a_loader else data, counted()
    if package is None:
        estimator.fit(source)
    else:
        wrapped = not in_a_loader or rng.random() < 0.5
        source = SpadesDataModule(source, batch_size=size, num_workers=workers) if wrapped else source
        try:
            package.Trainer(max_epochs=-1, max_steps=steps, **QUIET).fit(SpadesModule(estimator), source)
        except RuntimeError as error:
            assert (
                "stopped before" in str(error)
                and 0 < steps <= -(-len(X) // size)
                and not hasattr(estimator, "weights_")
            )
            return
    assert is_whole(estimator)


@pytest.mark.parametrize("batch", [lambda rows: rows, lambda rows: rows.tolist(), lambda rows: (rows, rows[:, 0])])
@pytest.mark.parametrize("kind", KINDS)
def test_items_that_are_whole_batches(kind, batch):
    assert is_whole(counted().fit(kind(list(map(batch, np.split(X, [1, 3, 100]))))))


@pytest.mark.parametrize("stop", [{"max_steps": 1}, {"max_steps": 3}, {"max_steps": 5}, {"max_time": "00:00:00:00"}])
@pytest.mark.parametrize("source", [X, Streamed(list(X))], ids=["table", "stream"])
def test_a_pass_that_is_cut_short_is_dropped_and_resumed(stop, source, tmp_path):
    module, data = SpadesModule(SpadesMixture(sample_size=100)), SpadesDataModule(source, batch_size=100)
    trainer = pl.Trainer(max_epochs=-1, default_root_dir=tmp_path, **QUIET | {"enable_checkpointing": True}, **stop)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            trainer.fit(module, data)
            assert any(w.category is ConvergenceWarning for w in caught)
        except RuntimeError as error:
            assert "max_steps or max_time" in str(error)
    trainer.save_checkpoint(tmp_path / "stopped.ckpt")
    pl.Trainer(max_epochs=-1, **QUIET).fit(resumed := SpadesModule(), data, ckpt_path=tmp_path / "stopped.ckpt")
    np.testing.assert_allclose(resumed.estimator.means_, SpadesMixture(sample_size=100).fit(X).means_)


def test_sources_that_cannot_give_every_row_once_say_so():
    loaders = [DataLoader(X[:100], 50), DataLoader(X[100:], 50)]
    for fit in (counted().fit, SpadesMixture().fit, lambda data: pl.Trainer(**QUIET).fit(SpadesModule(), data)):
        with pytest.raises(ValueError, match="Several loaders"):
            fit(loaders)
    with pytest.warns(RowsWarning, match="twice or not at all"):
        counted().fit(DataLoader(X, 50, sampler=WeightedRandomSampler([1] * 300, 300)))
    with pytest.warns(RowsWarning, match="limits the batches"):
        pl.Trainer(limit_train_batches=2, **QUIET).fit(SpadesModule(), DataLoader(X, 50))


def test_labels_of_a_shuffling_loader_are_in_the_data_sets_order():
    np.testing.assert_array_equal(
        SpadesMixture().fit_predict(DataLoader(X, 64, shuffle=True)), SpadesMixture().fit_predict(X)
    )


def test_names_are_kept_or_refused_when_they_are_given():
    fit = SpadesMixture().fit(pa.table({"a": X[:, 0], "b": X[:, 1]}))
    assert fit.feature_names_in_.tolist() == ["a", "b"]
    with pytest.raises(ValueError, match="feature names"):
        fit.predict(pa.table({"b": X[:, 1], "a": X[:, 0]}))
    for names in (["a", "a"], ["a", 1]):
        with pytest.raises((ValueError, TypeError), match=r"'a'|string"):
            SpadesMixture().fit(pd.DataFrame(X, columns=names))
