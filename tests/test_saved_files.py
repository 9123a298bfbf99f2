"""What released versions wrote opens whole. The files in `saved/` are never regenerated."""

from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch

from spades_torch import GaussianDictionary, Spades, SpadesMixture
from spades_torch.lightning import SpadesDataModule, SpadesModule
from spades_torch.nn import GaussianMixture, MixtureDensityHead

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")
SAVED = Path(__file__).parent / "saved"
ATOMS = [[8.0, 0], [0, 8], [0, 0], [4, 4]]


@pytest.fixture(scope="module")
def X():
    """The rows that the files were fitted to: more than the search holds."""
    return np.random.default_rng(0).normal(size=(60_000, 2)) + 8 * np.eye(3, 2)[np.arange(60_000) % 3]


def resumed(module, X, name):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False, "accelerator": "cpu"}
    pl.Trainer(max_epochs=-1, **quiet).fit(module, SpadesDataModule(X), ckpt_path=SAVED / name)
    return module.estimator


@pytest.mark.parametrize("name", ["large-pilot-format-1.ckpt", "large-em-format-1.ckpt"])
def test_a_large_fit_resumes_from_its_middle(X, name):
    found, direct = resumed(SpadesModule(), X, name), SpadesMixture().fit(X)
    assert found.converged_ and found.n_clusters_ == 3
    np.testing.assert_allclose(found.means_, direct.means_, atol=1e-3)
    np.testing.assert_allclose(found.covariances_, direct.covariances_, atol=1e-3)


def test_spades_resumes_from_its_middle(X):
    found = resumed(SpadesModule(Spades(GaussianDictionary(ATOMS))), X, "spades-format-1.ckpt")
    torch.testing.assert_close(found.weights_, Spades(GaussianDictionary(ATOMS)).fit(X).weights_)


def test_state_dicts_load(X):
    saved, rows = torch.load(SAVED / "modules-format-1.pt"), torch.tensor(X[:50]).float()
    prior, head, spades = GaussianMixture(2), MixtureDensityHead(2, 2, 1, "diag"), Spades(GaussianDictionary(ATOMS))
    for name, module in {"prior": prior, "head": head, "spades": spades}.items():
        module.load_state_dict(saved[name])
    expected = SpadesMixture().fit(X).score_samples(X[:50])
    assert prior.seeded and head.seeded
    for found in (prior.log_prob(rows), head(rows).log_prob(rows), spades.pdf(rows).log()):
        np.testing.assert_allclose(found.detach(), expected, atol=0.1)
