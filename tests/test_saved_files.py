"""What released versions wrote opens whole. The files in `saved/` are never regenerated."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch

from spades_torch import GaussianDictionary, Spades, SpadesMixture, load
from spades_torch.lightning import SpadesDataModule, SpadesModule
from spades_torch.nn import GaussianMixture, MixtureDensityHead

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")
SAVED = Path(__file__).parent / "saved"
ATOMS = [[8.0, 0], [0, 8], [0, 0], [4, 4]]
WARP = {"debt": "log"}


@pytest.fixture(scope="module")
def X():
    """The rows that the files were fitted to: more than the search holds."""
    return np.random.default_rng(0).normal(size=(60_000, 2)) + 8 * np.eye(3, 2)[np.arange(60_000) % 3]


def measured_rows(n):
    """Three groups, with a skewed column, a clipped one and gaps."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(n, 3)) + 8 * np.eye(3)[np.arange(n) % 3]
    frame = pd.DataFrame({"debt": np.exp(rows[:, 0] / 2), "dose": rows[:, 1].clip(-0.5), "size": rows[:, 2]})
    return frame.mask(rng.random(frame.shape) < 0.05)


def wide_rows():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(600, 3)) + 8 * np.eye(3)[np.arange(600) % 3]
    return factors @ rng.normal(size=(3, 260)) + rng.normal(size=(600, 260))


def blended_rows():
    """Four groups with shared correlations, each long in its own direction, beside a constant column."""
    rng, groups = np.random.default_rng(0), np.arange(1200) % 4
    centres, axes, shared = rng.normal(size=(4, 50)), rng.normal(size=(4, 50)), rng.normal(size=(50, 50))
    rows = 2 * centres[groups] + rng.normal(size=(1200, 1)) * axes[groups] + rng.normal(size=(1200, 50))
    return np.c_[rows @ (np.eye(50) + shared / 10), np.ones(1200)]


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
    torch.testing.assert_close(found.weights_, Spades(GaussianDictionary(ATOMS)).fit(X).weights_, atol=2e-3, rtol=0)


def test_state_dicts_load(X):
    saved, rows = torch.load(SAVED / "modules-format-1.pt"), torch.tensor(X[:50]).float()
    prior, head, spades = GaussianMixture(2), MixtureDensityHead(2, 2, 1, "diag"), Spades(GaussianDictionary(ATOMS))
    for name, module in {"prior": prior, "head": head, "spades": spades}.items():
        module.load_state_dict(saved[name])
    expected = SpadesMixture().fit(X).score_samples(X[:50])
    assert prior.seeded and head.seeded
    for found in (prior.log_prob(rows), head(rows).log_prob(rows), spades.pdf(rows).log()):
        np.testing.assert_allclose(found.detach(), expected, atol=0.1)


@pytest.mark.parametrize(
    ("name", "rows", "score", "sizes"),
    [
        ("measured-format-2", lambda: measured_rows(3000), -5.620416761, [1001, 1999]),
        ("wide-format-2", wide_rows, -377.728994215, [200, 200, 200]),
        ("blended-format-3", blended_rows, -67.093220947, [300, 300, 300, 300]),
    ],
)
def test_mixtures_of_later_formats_open_whole(name, rows, score, sizes, tmp_path):
    """The scores and the sizes are those of the release that wrote the files."""
    fit = load(path := SAVED / f"{name}.json")
    assert fit.score(rows()) == pytest.approx(score, abs=1e-6)
    assert np.bincount(fit.predict_cluster(rows())).tolist() == sizes
    fit.save(tmp_path / "again.json")
    old, new = json.loads(path.read_text()) | {"format": 4}, json.loads((tmp_path / "again.json").read_text())
    assert all(old.pop(key).items() <= new[key].items() for key in ("tree", "parameters"))
    assert all(then.items() <= now.items() for then, now in zip(old.pop("warp"), new["warp"]))
    assert old.pop("memory", new["memory"]) is None or "waiting" in new["memory"]
    assert old.items() <= new.items()


@pytest.mark.filterwarnings("ignore::spades_torch.notices.PileWarning")
@pytest.mark.parametrize("stage", ["pilot", "em"])
def test_a_fit_with_a_warp_piles_and_gaps_resumes_from_its_middle(stage):
    rows = measured_rows(6000)
    found = resumed(SpadesModule(), rows, f"measured-{stage}-format-2.ckpt")
    direct = SpadesMixture(warp=WARP, sample_size=1000).fit(rows)
    assert found.converged_ and found.n_clusters_ == 3 and found.warp_ == WARP
    assert found.score(rows) == pytest.approx(direct.score(rows), abs=0.01)


@pytest.mark.parametrize("stage", ["pilot", "em"])
def test_a_blend_resumes_from_its_middle(stage):
    found = resumed(SpadesModule(), rows := blended_rows(), f"blended-{stage}-format-3.ckpt")
    assert found.converged_ and found.covariance_type_ == "blended"
    assert found.n_clusters_ in (4, 5)  # the search holds only 200 rows, on which a long group can look like two
    assert len(set(zip(found.with_clusters(4).predict_cluster(rows), np.arange(len(rows)) % 4))) == 4
    assert found.score(rows) > SpadesMixture(4, covariance_type="diag").fit(rows).score(rows)


def filled_rows():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(1500, 3)) + 8 * np.eye(3)[np.arange(1500) % 3]
    return np.where(rng.random(rows.shape) < 0.03, -9999, rows)


@pytest.mark.filterwarnings("ignore::spades_torch.notices.FitWarning")
def test_a_fit_with_fill_values_resumes_from_its_middle():
    found = resumed(SpadesModule(), filled_rows(), "filled-em-format-4.ckpt")
    np.testing.assert_allclose(found.means_[found.predict(8 * np.eye(3))], 8 * np.eye(3), atol=0.2)
    assert found.converged_ and found.score(filled_rows()) > -6


def amounts(n, groups):
    return np.random.default_rng(groups).lognormal(np.arange(n) % groups * 3, 0.3)[:, None].clip(0.8)


def test_a_fit_with_cells_opens_whole_and_is_saved_without_them(tmp_path):
    """It had 100 and then 200 rows of two groups of `amounts`."""
    fit, saved = load(SAVED / "young-format-3.json"), json.loads((SAVED / "young-format-3.json").read_text())
    fit.save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    assert set(again.pop("memory")) == {"floor", "waiting", "weights", "guided"} and "cells" in saved.pop("memory")
    assert saved.pop("parameters").items() <= again["parameters"].items()
    assert (saved | {"format": 4}).items() <= again.items()
    assert fit.partial_fit(amounts(600, 3)).n_clusters_ == 3


def test_a_fit_with_a_lineage_and_rows_opens_whole():
    """It had three groups of `amounts`, of which the first then faded, and one far row."""
    fit, rows = load(SAVED / "faded-format-4.json"), amounts(300, 3)
    assert fit.score(rows[1::3]) == pytest.approx(-3.980201725, abs=1e-6) and fit.predict_cluster(
        rows[1:3]
    ).tolist() == [1, 2]
    assert fit.lineage_.event.tolist() == ["born"] * 3 + ["faded"] and len(fit._model.memory.waiting) == 2
    assert not fit._kept.made_up.any() and fit.partial_fit(amounts(400, 4)[3::4]).clusters_.max() == 3


def test_an_updated_fit_and_its_neural_modules_open_whole():
    """The fit had two groups of `amounts`, then three. The modules were trained on those."""
    fit, saved, rows = load(SAVED / "updated-format-3.json"), torch.load(SAVED / "neural-format-3.pt"), amounts(300, 3)
    np.testing.assert_allclose(fit.score_samples(rows), saved["scores"])
    np.testing.assert_allclose(fit.typicality(rows), saved["typicality"])
    np.testing.assert_allclose(fit.thresholds_, saved["thresholds"])
    assert fit.partial_fit(amounts(400, 4)).n_clusters_ == 4

    for name, module in {"flow": SpadesMixture().to_flow(dim=1), "prior": GaussianMixture(1)}.items():
        module.load_state_dict(saved[name])
        torch.testing.assert_close(
            module().log_prob(torch.tensor(rows).float()), saved[f"{name} scores"], rtol=0, atol=1e-3
        )


def test_a_classifier_opens_whole(tmp_path):
    """It had the first 300 of `blended_rows` in six columns, with labels for two thirds of three groups."""
    fit, rows = load(path := SAVED / "classifier-format-4.json"), blended_rows()[:, :6]
    assert fit.classes_.tolist() == ["ash", "elm", "oak"] and fit.mixture_.n_clusters_ == 3
    assert np.unique(fit.predict(rows), return_counts=True)[1].tolist() == [302, 300, 598]
    assert fit.predict_log_proba(rows).mean() == pytest.approx(-5.080813739, abs=1e-6)
    assert fit.typicality(rows).mean() == pytest.approx(0.503729156, abs=1e-6)
    fit.save(tmp_path / "again.json")
    assert json.loads(path.read_text()).items() <= json.loads((tmp_path / "again.json").read_text()).items()
