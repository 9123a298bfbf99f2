"""Lightning's hooks and checkpoints, a forked child, and a limit that must be met at once."""

import sys

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, IterableDataset

from spades_torch import SpadesMixture
from spades_torch.lightning import SeedMixture, SpadesDataModule, SpadesModule
from spades_torch.nn import GaussianMixture

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FORK = """
import multiprocessing, numpy as np, torch
from spades_torch import SpadesMixture

def fit(_=None):
    return SpadesMixture(1).fit(np.random.default_rng(0).normal(size=(20_000, 6))).n_components_

torch.set_num_threads(2)
fit()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.map_async(fit, [0]).get(60), torch.get_num_threads())
"""


@pytest.fixture
def trainer(tmp_path):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    return lambda epochs, *callbacks: pl.Trainer(
        max_epochs=epochs, callbacks=list(callbacks), default_root_dir=tmp_path, **quiet
    )


class Density(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.prior = GaussianMixture(1)

    def on_after_batch_transfer(self, batch, _):
        return batch + 100 * self.training

    def training_step(self, batch):
        return -self.prior.log_prob(batch).mean()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 1e-3)


def test_a_seed_sees_the_batches_of_training_also_after_an_unseeded_checkpoint(trainer, B):
    loader, seed = DataLoader(torch.tensor(B).float(), 300), SeedMixture("prior")
    (first := trainer(1)).fit(Density(), loader)
    (second := trainer(2, seed)).fit(model := Density(), loader, ckpt_path=first.checkpoint_callback.best_model_path)
    np.testing.assert_allclose(seed.mixture_.means_[:, 0], [97, 103], atol=0.2)
    assert second.optimizers[0].state[model.prior.table]["step"] == 2


def test_a_stream_that_a_seed_would_use_up_is_an_error(trainer, B):
    class Once(IterableDataset):
        rows = iter(torch.tensor(B).float())

        def __iter__(self):
            return self.rows

    with pytest.raises(ValueError, match="only once"):
        trainer(1, SeedMixture("prior")).fit(Density(), DataLoader(Once(), 100))


def test_a_fit_applies_the_data_modules_hooks(trainer, B):
    class Shifted(SpadesDataModule):
        def on_after_batch_transfer(self, batch, _):
            return batch | {"x": batch["x"] + 100}

    trainer(-1).fit(module := SpadesModule(), Shifted(B))
    np.testing.assert_allclose(module.estimator.means_[:, 0], [97, 103], atol=0.2)


def test_resuming_with_other_columns_is_an_error(trainer, blobs):
    frame = pd.DataFrame(blobs.X, columns=list("abc"))
    (first := trainer(1)).fit(SpadesModule(SpadesMixture(sample_size=200)), SpadesDataModule(frame))
    with pytest.raises(ValueError, match="made with the columns"):
        path = first.checkpoint_callback.best_model_path
        trainer(-1).fit(SpadesModule(), SpadesDataModule(frame[list("cab")]), ckpt_path=path)


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_a_forked_child_fits_after_its_parent_used_two_threads(python):
    assert python("-c", FORK, OMP_NUM_THREADS="2").stdout.split() == ["[1]", "2"]


def test_too_many_wide_matrices_are_refused_before_the_search():
    with pytest.raises(ValueError, match="20 covariance matrices of 4000 columns"):
        SpadesMixture(20, covariance_type="full").fit(np.random.default_rng(0).normal(size=(40, 4000)))
