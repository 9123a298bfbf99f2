"""Flows, conditional heads and wide priors start at the fit's density, train, and come back from their state."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
import zuko
from scipy import stats
from torch.utils.data import DataLoader

from spades_torch import SpadesMixture
from spades_torch.lightning import SeedMixture
from spades_torch.nn import GaussianMixture, MixtureDensityHead
from spades_torch.notices import HandOverWarning

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
KINDS = ["full", "tied", "diag", "tied_spherical", "blended", "low_rank", "warped", "constant"]


@cache
def fitted(kind):
    r, d = np.random.default_rng(0), 12 if kind in ("blended", "low_rank", "constant") else 4
    X = (r.normal(size=(600, 2)) + 6 * np.eye(3, 2)[np.arange(600) % 3]) @ r.normal(size=(2, d))
    X = (X + 0.5 * r.normal(size=X.shape)) * np.geomspace(1e-2, 1e2, d)
    if kind == "warped":
        X[:, 0], X[:, 3] = np.exp(30 * X[:, 0]), 1 / (1 + np.exp(-X[:, 3] / 400))
        return X, SpadesMixture(3, warp={0: "log", 3: (0, 1)}).fit(X)
    if kind == "constant":
        X[:, 5], kind = 7, "blended"
    return X, SpadesMixture(3, covariance_type=kind).fit(X)


def trained(module, loss, steps=5, rate=1e-3):
    optimiser = torch.optim.Adam(module.parameters(), rate)
    for _ in range(steps):
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()
    return module


def reloaded(state):
    torch.save(state, buffer := io.BytesIO())
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)


@pytest.mark.parametrize("context", [0, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_a_flow_starts_at_the_fit_and_comes_back_trained(kind, context):
    (X, fit), c = fitted(kind), torch.randn(600, context).double() if context else None
    x, flow = torch.tensor(X), fit.to_flow(context=context).double()
    assert isinstance(flow, zuko.flows.Flow)
    np.testing.assert_allclose(flow(c).log_prob(x).detach(), fit.score_samples(X), atol=1e-6, rtol=0)

    trained(flow, lambda: -flow(c).log_prob(x).mean(), rate=1e-4)
    assert flow(c).log_prob(x).mean() > fit.score(X)
    other = SpadesMixture().to_flow(context=context, dim=X.shape[1], dtype=torch.float64)
    other.load_state_dict(reloaded(flow.state_dict()))
    torch.testing.assert_close(other(c).log_prob(x), flow(c).log_prob(x))


@pytest.mark.parametrize("kind", KINDS)
def test_draws_of_a_flow_and_of_an_anchored_prior_are_the_fits(kind):
    torch.manual_seed(0)
    fit = fitted(kind)[1]
    expected = fit.score_samples(fit.sample(1500)[0])
    for module in (fit.to_flow(), GaussianMixture.from_fit(fit, covariance_type="anchored")):
        draws = module.double()().sample((1500,)).numpy()
        assert stats.ks_2samp(fit.score_samples(draws), expected).pvalue > 1e-3


def test_a_trained_flow_of_one_warped_column_has_a_mass_of_one():
    X = np.random.default_rng(0).gamma(2, size=(400, 1))
    flow, x = SpadesMixture(warp="log").fit(X).to_flow(dtype=torch.float64), torch.logspace(-6, 3, 4000).double()
    trained(flow, lambda: -flow().log_prob(torch.tensor(X)).mean(), 20, 1e-2)
    assert torch.trapezoid(flow().log_prob(x[:, None]).exp(), x).item() == pytest.approx(1, abs=1e-3)


def test_training_is_the_same_in_any_units():
    X, gains = fitted("full")[0], []
    for rows in (X, X * 1e5 + 1e9):
        torch.manual_seed(0)
        fit, x = SpadesMixture(3, covariance_type="full").fit(rows), torch.tensor(rows)
        flow = fit.to_flow()
        trained(flow, lambda flow=flow, x=x: -flow().log_prob(x).mean(), 20)
        gains.append(flow().log_prob(x).mean().item() - fit.score(rows))
    assert gains[0] > 0 and gains[1] == pytest.approx(gains[0], abs=5e-3)


@pytest.mark.parametrize("inputs", [[3, 1], [0]])
@pytest.mark.parametrize("kind", KINDS)
def test_a_joint_head_starts_at_the_conditional(kind, inputs):
    X, fit = fitted(kind)
    x, y = torch.tensor(X[:, inputs]), torch.tensor(np.delete(X, inputs, 1))
    head = MixtureDensityHead.from_joint(fit, inputs).double()
    expected = fit.score_samples(X) - fit.marginal(inputs).score_samples(X[:, inputs])
    np.testing.assert_allclose(head(x).log_prob(y).detach(), expected, atol=1e-6, rtol=0)
    assert fit.condition(dict(zip(inputs, X[0, inputs]))).score(y[:1].numpy()) == pytest.approx(expected[0])

    trained(head, lambda: -head(x).log_prob(y).mean(), rate=1e-4)
    other = MixtureDensityHead.from_joint(SpadesMixture(1).fit(X), inputs, dtype=torch.float64)
    other.load_state_dict(reloaded(head.state_dict()))
    torch.testing.assert_close(other(x).log_prob(y), head(x).log_prob(y))
    assert head(x).log_prob(y).mean() > expected.mean() and head(x).sample((2,)).shape == (2, *y.shape)


def test_a_joint_head_takes_names_and_names_what_is_wrong():
    X = fitted("full")[0]
    fit = SpadesMixture(3).fit(pd.DataFrame(X, columns=list("abcd")))
    head, given = MixtureDensityHead.from_joint(fit, ["c", "a"]), fit.condition({"c": X[0, 2], "a": X[0, 0]})
    np.testing.assert_allclose(head(torch.tensor(X[0, [2, 0]])).mean.detach(), given.weights_ @ given.means_, 1e-4)
    for call, message in [
        (lambda: MixtureDensityHead.from_joint(fit, "e"), "no column 'e'"),
        (lambda: MixtureDensityHead.from_joint(fit, list("abcd")), "none is left"),
        (lambda: head(torch.zeros(5, 3)), "takes 2 inputs"),
        (lambda: head(torch.full((5, 2), torch.nan)), "NaN"),
        (lambda: fit.to_flow()().log_prob(torch.full((5, 4), torch.nan)), "gaps"),
        (lambda: fit.to_flow(context=1)(), "context"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("kind", ["blended", "low_rank"])
def test_a_wide_fit_stays_small_and_its_state_changes_places_with_a_full_one(kind):
    X, fit = fitted(kind)
    small, full = GaussianMixture(12).double().seed(fit), GaussianMixture.from_fit(fit, covariance_type="full").double()
    assert small.table.shape == (3, 25) and MixtureDensityHead.from_fit(fit, 4).bias.shape == (3, 25)
    np.testing.assert_allclose(small().component_distribution.covariance_matrix.detach(), fit.covariances_, 1e-6)
    states = reloaded(small.state_dict()), reloaded(full.state_dict())
    for module, state, now in zip((full, small), states, ("anchored", "full")):
        module.load_state_dict(state)
        assert module.covariance_type == now
        np.testing.assert_allclose(module.log_prob(torch.tensor(X)).detach(), fit.score_samples(X), atol=1e-3)


def test_the_plain_modules_carry_a_warp():
    X, fit = fitted("warped")
    prior, head = GaussianMixture(4).double(), MixtureDensityHead.from_fit(fit, 2, dtype=torch.float64)
    prior.load_state_dict(reloaded(GaussianMixture.from_fit(fit, dtype=torch.float64).state_dict()))
    for law in (prior(), head(torch.randn(600, 2).double())):
        np.testing.assert_allclose(law.log_prob(torch.tensor(X)).detach(), fit.score_samples(X))


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_the_callback_seeds_a_flow_once(tmp_path, precision):
    class Density(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.flow = SpadesMixture().to_flow(dim=4)

        def training_step(self, batch):
            return -self.flow().log_prob(batch).mean()

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 1e-4)

    def run(epochs, path=None):
        model, seed = Density(), SeedMixture("flow")
        quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
        trainer = pl.Trainer(
            max_epochs=epochs, callbacks=[seed], default_root_dir=tmp_path, precision=precision, **quiet
        )
        trainer.fit(model, DataLoader(x, 200), ckpt_path=path)
        return model.flow().log_prob(x).mean().item(), seed, trainer.checkpoint_callback.best_model_path

    x = torch.tensor(fitted("full")[0]).float()
    score, seed, path = run(1)
    assert score == pytest.approx(seed.mixture_.score(x), abs=0.02)
    later, seed, _ = run(2, path)
    assert later > score and not hasattr(seed, "mixture_")


def test_em_keeps_what_it_can_of_a_blend_and_warns_of_the_rest():
    r = np.random.default_rng(0)
    X = 2 * r.normal(size=(8, 40))[np.arange(1200) % 8] + r.normal(size=(1200, 40)) @ (np.eye(40) + 0.2)
    fit = SpadesMixture(covariance_type="blended").fit(X[:400])
    with pytest.warns(HandOverWarning, match="may lose"):
        em = fit.to_sklearn().fit(X[:400])
    naive = fit.to_sklearn(reg_covar=1e-6).fit(X[:400])
    assert naive.score(X[400:]) + 10 < fit.score(X[400:]) - 2 < em.score(X[400:])


def test_em_takes_columns_of_wildly_unlike_units():
    X = fitted("blended")[0] * np.random.default_rng(0).permutation(np.geomspace(1e-15, 1e15, 12))
    fit = SpadesMixture(3, covariance_type="full").fit(X)
    assert fit.to_sklearn().fit(X).score(X) == pytest.approx(fit.score(X), abs=0.02)
