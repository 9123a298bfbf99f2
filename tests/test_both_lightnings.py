"""`lightning` and `pytorch_lightning`, in one process, with their precisions and callbacks."""

import copy
import pickle

import lightning.pytorch
import numpy as np
import pandas as pd
import pytest
import pytorch_lightning
import torch
from torch.utils.data import DataLoader

from spades_torch import SpadesMixture
from spades_torch.lightning import SeedMixture, SpadesDataModule, SpadesModule
from spades_torch.nn import GaussianMixture

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}


@pytest.fixture(params=[pytorch_lightning, lightning.pytorch], ids=["old", "new"])
def pl(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return request.param


class Mine(SpadesModule):
    pass


@pytest.mark.parametrize("make", [SpadesModule, Mine, lambda e: pickle.loads(pickle.dumps(copy.deepcopy(Mine(e))))])
def test_gaps_warps_and_checkpoints(pl, blobs, make):
    frame = pd.DataFrame(blobs.X, columns=list("abc")).assign(a=np.exp(blobs.X[:, 0] / 3))
    frame.loc[::7, "b"] = np.nan
    options = {"sample_size": 300, "warp": {"a": "log"}}
    trainer = pl.Trainer(max_epochs=-1, plugins=[pl.plugins.MixedPrecision("16-mixed", "cpu")], **QUIET)
    trainer.fit(module := make(SpadesMixture(**options)), SpadesDataModule(frame, batch_size=500))
    loaded, expected = (
        SpadesModule.load_from_checkpoint(trainer.checkpoint_callback.best_model_path),
        SpadesMixture(**options).fit(frame),
    )
    for found in (module.estimator, loaded.estimator):
        np.testing.assert_allclose(found.score_samples(frame), expected.score_samples(frame))


def test_a_histogram_with_its_sample_size(pl):
    bins = np.linspace(-3, 7, 30)[:, None]
    shares = np.exp(-(bins[:, 0] ** 2) / 2) + np.exp(-((bins[:, 0] - 4) ** 2) / 2)
    pl.Trainer(**QUIET).fit(module := SpadesModule(n_samples=5000), SpadesDataModule(bins, shares))
    assert module.estimator.n_clusters_ == 2


def model_for(pl, X):
    class Model(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.prior, self.encoder, self.losses = GaussianMixture(1), torch.nn.Linear(1, 1, bias=False), []
            torch.nn.init.ones_(self.encoder.weight)

        def setup(self, stage):
            self.rows = torch.tensor(X + 5).float()

        def train_dataloader(self):
            return DataLoader(self.rows, 600)

        def on_after_batch_transfer(self, batch, index):
            return batch - 5

        def training_step(self, batch):
            self.losses.append(-self.prior.log_prob(self.encoder(batch)).mean())
            return self.losses[-1]

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 1e-4)

    return Model()


@pytest.mark.parametrize("precision", ["32-true", "64-true", "bf16-true", "bf16-mixed"])
def test_the_seed_sees_the_batches_that_the_step_sees(pl, B, precision):
    model, seed = model_for(pl, B), SeedMixture("prior", encoder="encoder")
    pl.Trainer(max_epochs=2, callbacks=[seed], precision=precision, **QUIET).fit(model)
    assert model.losses[0].item() == pytest.approx(-SpadesMixture().fit(B).score(B), abs=0.03)
    assert seed.mixture_.n_clusters_ == 2


@pytest.mark.parametrize("epoch", [0, 1])
@pytest.mark.parametrize("name", ["WeightAveraging", "EMAWeightAveraging", "StochasticWeightAveraging"])
def test_averages_of_the_weights_are_seeded_too(pl, B, name, epoch):
    if not hasattr(pl.callbacks, name):
        pytest.skip("this Lightning is older")
    model, average = model_for(pl, B), getattr(pl.callbacks, name)(*[1e-4] * name.startswith("Stochastic"))
    pl.Trainer(max_epochs=4, callbacks=[average, SeedMixture("prior", epoch=epoch)], **QUIET).fit(model)
    assert model.prior.seeded and model.prior.log_prob(torch.tensor(B)).mean() > SpadesMixture().fit(B).score(B) - 0.02
