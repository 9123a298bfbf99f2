import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, TensorDataset

from spades_torch.lightning import SeedMixture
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
