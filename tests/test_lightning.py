import json
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from omegaconf import OmegaConf
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from sklearn.exceptions import ConvergenceWarning
from torch.utils.data import DataLoader

from spades_torch import GaussianDictionary, Spades, SpadesMixture, WaveletDictionary
from spades_torch.lightning import SpadesDataModule, SpadesModule

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")
SCRIPT = Path(__file__).parent / "scripts" / "two_processes.py"


def trainer(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    return pl.Trainer(**{**quiet, "max_epochs": -1, "enable_checkpointing": "callbacks" in options, **options})


def mixture():
    return SpadesMixture(sample_size=200)


class Killed(Exception):
    pass


class Kill(pl.Callback):
    def __init__(self, epoch, batch):
        self.at = epoch, batch

    def on_train_batch_start(self, trainer, *_):
        if (trainer.current_epoch, trainer.fit_loop.epoch_loop.batch_progress.current.completed) == self.at:
            raise Killed


def test_a_mixture_matches_the_direct_fit_and_logs(blobs, tmp_path):
    module, direct = SpadesModule(mixture()), mixture().fit(blobs.X)
    run = trainer(logger=CSVLogger(tmp_path), enable_progress_bar=True, precision="bf16-true")
    run.fit(module, DataLoader(blobs.X, 499, shuffle=True))
    np.testing.assert_allclose(module.estimator.means_, direct.means_, rtol=1e-9)
    assert run.callback_metrics["n_components"] == 4 and run.callback_metrics["rows"] == 1200
    assert "log_likelihood" in next(tmp_path.rglob("metrics.csv")).read_text()


@pytest.mark.parametrize("penalty", ["auto", "cv", 0.02])
@pytest.mark.parametrize(
    "dictionary", [lambda: GaussianDictionary(np.arange(-6.0, 7, 3)), lambda: WaveletDictionary(interval=(-8, 8))]
)
def test_spades_matches_the_direct_fit(B, dictionary, penalty):
    module = SpadesModule(Spades(dictionary(), penalty))
    trainer().fit(module, SpadesDataModule(B, batch_size=77))
    torch.testing.assert_close(module.estimator.weights_, Spades(dictionary(), penalty).fit(B).weights_)


@pytest.mark.parametrize(
    ("epoch", "batch", "every"), [(1, 0, None), (2, 0, None), (3, 0, None), (1, 3, 2), (2, 0, 4), (2, 2, 1)]
)
def test_a_killed_fit_resumes_to_the_same_result(blobs, tmp_path, epoch, batch, every):
    data = SpadesDataModule(blobs.X, batch_size=300)
    saver = ModelCheckpoint(tmp_path, every_n_train_steps=every)
    with pytest.raises(Killed):
        trainer(callbacks=[saver, Kill(epoch, batch)]).fit(SpadesModule(mixture()), data)
    resumed = SpadesModule()
    trainer().fit(resumed, data, ckpt_path=saver.best_model_path)
    np.testing.assert_allclose(resumed.estimator.covariances_, mixture().fit(blobs.X).covariances_, rtol=1e-9)


def test_a_finished_checkpoint_holds_the_fit_and_only_plain_values(B, tmp_path):
    saver, config = ModelCheckpoint(tmp_path), OmegaConf.create({"columns": ["a", "b"], "same": "${columns}"})
    module = SpadesModule(SpadesMixture(criterion="icl"), config)
    trainer(callbacks=[saver]).fit(module, SpadesDataModule(B))
    assert torch.load(saver.best_model_path, weights_only=True)["hyper_parameters"]["config"]["same"] == ["a", "b"]
    loaded, again = SpadesModule.load_from_checkpoint(saver.best_model_path), SpadesModule()
    trainer().fit(again, SpadesDataModule(B), ckpt_path=saver.best_model_path)
    for other in (loaded, again):
        np.testing.assert_array_equal(other.estimator.means_, module.estimator.means_)
    with pytest.raises(ValueError, match="criterion='icl'"):
        SpadesModule.load_from_checkpoint(saver.best_model_path, estimator=SpadesMixture())


def test_a_checkpoint_of_format_1_resumes(blobs):
    """The file is kept as its release wrote it, two epochs into a fit. Never regenerate it."""
    module = SpadesModule()
    trainer().fit(module, SpadesDataModule(blobs.X), ckpt_path=Path(__file__).parent / "saved" / "fit-format-1.ckpt")
    np.testing.assert_allclose(module.estimator.means_, SpadesMixture().fit(blobs.X).means_, atol=0.01)


def test_too_few_epochs_are_not_silent(blobs):
    module = SpadesModule(mixture())
    with pytest.warns(ConvergenceWarning) as caught:
        trainer(max_epochs=1).fit(module, SpadesDataModule(blobs.X))
    assert any("max_epochs" in str(w.message) for w in caught) and not module.estimator.converged_


def test_two_processes_give_the_one_process_result(python, tmp_path):
    python(SCRIPT)
    results = [json.loads((tmp_path / f"rank{rank}.json").read_text()) for rank in (0, 1)]
    assert results[0] == results[1] and len(results[0]) >= 10
    for name, (found, expected) in results[0].items():
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-14, err_msg=name)


def test_spawned_processes_of_the_other_package_send_their_results_back(python):
    assert python(SCRIPT.with_name("spawned.py")).stdout.endswith("3 3 False\n")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
def test_a_gpu_trainer(blobs):
    module = SpadesModule(mixture())
    trainer(accelerator="cuda", devices=1).fit(module, SpadesDataModule(blobs.X))
    np.testing.assert_allclose(module.estimator.means_, mixture().fit(blobs.X).means_, atol=1e-4)
