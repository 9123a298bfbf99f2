"""Fit under DDP in many ways. Each process writes what it found beside what one process finds."""

import json
import multiprocessing
import os
from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from spades_torch import GaussianDictionary, Spades, SpadesMixture
from spades_torch.lightning import SeedMixture, SpadesDataModule, SpadesModule
from spades_torch.nn import GaussianMixture

X = np.random.default_rng(0).normal(size=(1001, 2)) + 8 * np.eye(3, 2)[np.arange(1001) % 3]
X = torch.tensor(X[X[:, 0].argsort()])


class Shards(IterableDataset):
    """The first process gets the rows before `cut`, and the second the rest. With no cut, both get all."""

    def __init__(self, cut):
        self.cut = cut

    def __iter__(self):
        own = X if self.cut is None else X[self.cut :] if torch.distributed.get_rank() else X[: self.cut]
        return iter(own.split(50) if len(own) else [])


class Prior(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.prior = GaussianMixture(2)

    def training_step(self, batch):
        return -self.prior.log_prob(batch).mean()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 1e-3)


def trainer(**options):
    quiet = {
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "enable_checkpointing": False,
    }
    return pl.Trainer(accelerator="cpu", devices=2, strategy="ddp", **{"max_epochs": -1, **quiet, **options})


def compare(make, data, read):
    module = SpadesModule(make())
    trainer().fit(module, data)
    return read(module.estimator).tolist(), read(make().fit(X)).tolist()


def error_of_own_seeds(rank):
    """Each process seeds an anchored prior and a flow from a fit of its own. DDP must give both the first one's."""
    fits = [SpadesMixture.from_components([1], [[shift, 0]], [1 + shift]) for shift in (0, 3)]
    parts = [GaussianMixture.from_fit(fits[rank], covariance_type="anchored"), fits[rank].to_flow()]
    torch.nn.parallel.DistributedDataParallel(torch.nn.ModuleList(parts))
    return max(abs(part().log_prob(torch.ones(2)).item() - fits[0].score([[1, 1]])) for part in parts)


def main(rank, port):
    os.environ.update(LOCAL_RANK=str(rank), MASTER_PORT=str(port))
    sources = {
        "padded": DataLoader(TensorDataset(X), 100, shuffle=True),
        "padded batches": DataLoader(X.split(143), None),
        "table": SpadesDataModule(X, batch_size=250),
        "data set": SpadesDataModule(TensorDataset(X), batch_size=100),
        "uneven": DataLoader(Shards(900), None),
        "empty": SpadesDataModule(Shards(0), sharded=True),
        "unshared": DataLoader(Shards(None), None),
        "dealt": SpadesDataModule(Shards(None)),
    }
    dictionary, results = GaussianDictionary.grid(X, points=4), {}
    for name, data in sources.items():
        results[name] = compare(lambda: Spades(dictionary, 0.01), data, lambda s: torch.cat([s._b, s._n[None]]))
    for penalty in ("auto", "cv"):
        results[penalty] = compare(
            lambda p=penalty: Spades(dictionary, p), sources["uneven"], lambda s: s.weights_ + s.omega_
        )
    for name in ("padded", "empty"):
        results[f"mixture {name}"] = compare(lambda: SpadesMixture(sample_size=200), sources[name], lambda m: m.means_)
    for epoch in (0, 1):
        model = Prior()
        trainer(max_epochs=2, callbacks=[SeedMixture("prior", epoch=epoch)]).fit(model, DataLoader(X, 100))
        results[f"seeded {epoch}"] = model.prior.n_components, 3
        results[f"in step {epoch}"] = [model.prior.table.tolist()] * 2  # the test compares the two processes
    results["own seeds"] = int(error_of_own_seeds(rank) < 1e-5), 1
    Path(f"rank{rank}.json").write_text(json.dumps(results))


if __name__ == "__main__":
    port = LightningEnvironment().main_port
    for started in [multiprocessing.get_context("fork").Process(target=main, args=[rank, port]) for rank in (0, 1)]:
        started.start()  # forked, so that the libraries are imported once
