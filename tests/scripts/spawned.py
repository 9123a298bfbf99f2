"""Fit and seed in two spawned processes of `lightning`, without loading `pytorch_lightning`."""

import sys

import lightning
import numpy as np
import torch
from scipy import stats
from torch.utils.data import DataLoader

from spades_torch import DensityDictionary, Spades
from spades_torch.lightning import SeedMixture, SpadesDataModule, SpadesModule
from spades_torch.nn import GaussianMixture

X = np.random.default_rng(0).normal(size=(301, 1)) + 8 * (np.arange(301)[:, None] % 3)


class Prior(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.prior = GaussianMixture(1)

    def training_step(self, batch):
        return -self.prior.log_prob(batch).mean()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 1e-3)


def trainer(strategy, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    return lightning.Trainer(accelerator="cpu", devices=2, strategy=strategy, max_epochs=1, **quiet, **options)


if __name__ == "__main__":
    atoms, model, seed = DensityDictionary([stats.norm(mean) for mean in (0, 4, 8, 16)]), Prior(), SeedMixture("prior")
    spawn = lightning.pytorch.strategies.DDPStrategy(start_method="forkserver")  # pickles as spawn, but imports once
    trainer(spawn).fit(module := SpadesModule(Spades(atoms, 0.01)), SpadesDataModule(X, batch_size=50))
    trainer("ddp_fork", callbacks=[seed]).fit(model, DataLoader(X, 100))
    torch.testing.assert_close(module.estimator.weights_, Spades(atoms, 0.01).fit(X).weights_)
    print(model.prior.n_components, seed.mixture_.n_components_, "pytorch_lightning" in sys.modules)
