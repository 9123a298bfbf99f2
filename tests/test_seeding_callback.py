import itertools

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, TensorDataset

from spades_torch import SpadesMixture
from spades_torch.lightning import SeedMixture, SpadesDataModule, SpadesModule
from spades_torch.nn import GaussianMixture, MixtureDensityHead

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")


class Model(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.encoder = torch.nn.Sequential(torch.nn.Linear(3, 3), torch.nn.Dropout(0.1))
        self.prior, self.head = GaussianMixture(3), MixtureDensityHead(3, 1)
        torch.nn.init.eye_(self.encoder[0].weight)

    def training_step(self, batch):
        x, y = batch
        return -self.prior.log_prob(self.encoder(x)).mean() - self.head(x).log_prob(y).mean()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 1e-3)


@pytest.fixture
def train(blobs, B, tmp_path):
    loader = DataLoader(TensorDataset(torch.tensor(blobs.X[:600]).float(), torch.tensor(B).float()), 200)

    def run(epochs, epoch, checkpoint=None):
        torch.manual_seed(0)
        model, seeds = (
            Model(),
            [SeedMixture("prior", encoder="encoder", epoch=epoch), SeedMixture("head", key=1, epoch=epoch)],
        )
        options = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
        trainer = pl.Trainer(max_epochs=epochs, callbacks=seeds, default_root_dir=tmp_path, **options)
        trainer.fit(model, loader, ckpt_path=checkpoint)
        return model, seeds, trainer

    return run


@pytest.mark.parametrize("epoch", [0, 1])
def test_the_new_parameters_are_trained_and_restored(train, epoch):
    model, seeds, trainer = train(2, epoch)
    assert (model.prior.n_components, model.head.n_components) == (4, 2) and model.encoder.training
    moved = (model.prior.table - GaussianMixture(3).seed(seeds[0].mixture_).table).abs()
    assert moved.min() > 0 and moved.max() < 0.02 and model.head.weight.abs().min() > 0

    path = trainer.checkpoint_callback.best_model_path
    for restored in (Model.load_from_checkpoint(path, weights_only=True), train(2, epoch, path)[0]):
        torch.testing.assert_close(restored.state_dict(), model.state_dict())
    resumed, _, longer = train(3, epoch, path)
    assert 0 < (resumed.prior.table - model.prior.table).abs().max() < 0.01
    assert longer.optimizers[0].state[resumed.prior.table]["step"] == 3 * (3 - epoch)


def test_a_wrong_target_is_named():
    with pytest.raises(TypeError, match=r"'encoder' must be a module of spades_torch\.nn"):
        trainer = pl.Trainer(callbacks=[SeedMixture("encoder")], logger=False, enable_checkpointing=False, max_epochs=1)
        trainer.fit(Model(), DataLoader(np.zeros((2, 3))))


class Plain(pl.LightningModule):
    def __init__(self, density, optimiser=torch.optim.Adam):
        super().__init__()
        self.density, self.optimiser = density, optimiser

    def training_step(self, batch):
        return -self.density().log_prob(batch.float()).mean()

    def configure_optimizers(self):
        return self.optimiser(self.parameters(), lr=1e-3)


def quietly(**options):
    return pl.Trainer(logger=False, enable_checkpointing=False, enable_progress_bar=False, **options)


@pytest.mark.parametrize("kind", ["flow", "lbfgs"])
def test_a_later_epoch_seeds_a_flow_and_a_prior_under_lbfgs(B, kind):
    model = Plain(SpadesMixture().to_flow(dim=1)) if kind == "flow" else Plain(GaussianMixture(1), torch.optim.LBFGS)
    quietly(max_epochs=2, callbacks=[SeedMixture("density", epoch=1)]).fit(model, DataLoader(B, 600))
    assert model.training_step(torch.tensor(B)).item() == pytest.approx(-SpadesMixture().fit(B).score(B), abs=0.02)


def test_a_flow_from_a_fit_is_left_alone(B):
    model, seed = Plain(SpadesMixture(1, warp="asinh").fit(B).to_flow()), SeedMixture("density")
    quietly(max_epochs=1, callbacks=[seed]).fit(model, DataLoader(B, 600))
    assert model.density.base.n_components == 1 and not hasattr(seed, "mixture_")


@pytest.mark.parametrize("limit", [{"limit_train_batches": 5, "max_epochs": 1}, {"max_steps": 5}])
def test_the_trainers_limit_ends_an_endless_stream(limit):
    class Endless(torch.utils.data.IterableDataset):
        def __iter__(self):
            return (torch.randn(1) + 9 * (i % 2) for i in itertools.count())

    quietly(callbacks=[seed := SeedMixture("density")], **limit).fit(
        Plain(GaussianMixture(1)), DataLoader(Endless(), 60)
    )
    assert (seed.mixture_.n_components_, seed.mixture_._model.n) == (2, 300)


def test_a_fitted_module_validates_tests_and_predicts(B, recwarn):
    module, trainer, weights = SpadesModule(), quietly(max_epochs=-1), np.arange(200) % 3
    trainer.fit(module, datamodule=SpadesDataModule(B[::2]))
    assert not any("val_dataloader" in str(caught.message) for caught in recwarn)
    fit, fresh = module.estimator, B[1::3]
    found = trainer.validate(module, datamodule=SpadesDataModule(fresh, weights, batch_size=64), verbose=False)
    assert found[0]["val_log_likelihood"] == pytest.approx(fit.score(fresh, sample_weight=weights), abs=1e-5)
    found = trainer.test(module, DataLoader(fresh, 64), verbose=False)
    assert found[0]["test_log_likelihood"] == pytest.approx(fit.score(fresh), abs=1e-5)
    np.testing.assert_array_equal(torch.cat(trainer.predict(module, DataLoader(fresh, 64))), fit.predict(fresh))
