import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from scipy import integrate, special
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from experiments import messy
from spades_torch import SpadesMixture, load
from spades_torch.plots import plot_fit

Z = np.random.default_rng(0).normal(size=(1000, 1)) * 0.4 + 2.4 * (np.arange(1000)[:, None] % 2) - 1.2
COLUMNS = {  # a warp, values that it suits, and where their density lives
    "log": ("log", np.exp(Z), (0, 200)),
    "above": ((-3, None), np.exp(Z) - 3, (-3, 200)),
    "below": ((None, 5), 5 - np.exp(Z), (-200, 5)),
    "logit": ((2, 7), 2 + 5 * special.expit(2 * Z), (2, 7)),
    "probit": ("probit", special.ndtr(Z), (0, 1)),
    "asinh": ("asinh", 50 * np.sinh(2 * Z), (-40_000, 40_000)),
    "degrees": ("degrees", (70 * Z + 84) % 360, (0, 360)),
    "radians": ("radians", (1.3 * Z + 1.6 + np.pi) % (2 * np.pi) - np.pi, (-np.pi, np.pi)),
}


@pytest.fixture(scope="module")
def table():
    rng, y = np.random.default_rng(1), np.arange(1500) % 2
    z = rng.normal(size=(1500, 3)) @ np.triu(np.full((3, 3), 0.4)) + 3 * y[:, None]
    frame = pd.DataFrame({"debt": np.exp(z[:, 0]), "plain": z[:, 1], "wind": (30 * z[:, 2]) % 360})
    return frame, SpadesMixture(warp={"debt": "log", 2: "degrees"}).fit(frame)


@pytest.mark.parametrize("name", list(COLUMNS))
def test_the_density_integrates_to_one_and_draws_follow_it(name):
    warp, X, (low, high) = COLUMNS[name]
    fit = SpadesMixture(warp={0: warp}).fit(X)
    draws = fit.sample(50_000)[0][:, 0]
    x = np.unique(np.r_[np.linspace(low, high, 20_001)[1:-1], draws])
    below = integrate.cumulative_trapezoid(np.exp(fit.score_samples(x[:, None])), x, initial=0)
    assert fit.n_components_ == 2 and below[-1] == pytest.approx(1, abs=2e-3)
    np.testing.assert_allclose(np.interp(np.quantile(draws, [0.1, 0.4, 0.8]), x, below), [0.1, 0.4, 0.8], atol=0.01)
    assert fit.candidates_.score[0] == pytest.approx(fit.bic(X), abs=0.1)
    assert SpadesMixture(warp=fit.warp_).fit(X).score(X) == pytest.approx(fit.score(X))


def test_angles_all_round_the_circle():
    X = np.random.default_rng(0).uniform(0, 360, (3000, 1))
    fit, x = SpadesMixture(warp="degrees").fit(X), np.arange(0.005, 360, 0.01)[:, None]
    assert np.exp(fit.score_samples(x)).sum() * 0.01 == pytest.approx(1, abs=0.01) and fit.n_clusters_ == 1
    np.testing.assert_allclose(fit.score_samples(x + 720), fit.score_samples(x), atol=1e-6)


def test_exact_zeros_come_back_as_zeros():
    rng = np.random.default_rng(0)
    X = ((rng.random(2000) > 0.6) * rng.lognormal(8, 1, 2000))[:, None]
    fit = SpadesMixture(warp="auto").fit(X)
    draws = fit.sample(10_000)[0]
    assert draws.min() == 0 and (draws == 0).mean() == pytest.approx(0.6, abs=0.03)
    assert fit.impute([[np.nan]])[0, 0] == pytest.approx(X.mean(), rel=0.1)


def test_a_flat_density_reaches_its_bounds():
    fit = SpadesMixture(warp={0: (0, 1)}).fit(np.random.default_rng(0).random((10_000, 1)))
    np.testing.assert_allclose(np.exp(fit.score_samples([[0.002], [0.5], [0.998]])), 1, rtol=0.2)


@pytest.mark.parametrize(("kind", "expected"), [("lognormal", "log"), ("shares", (0, 1))])
def test_auto_finds_the_scale_on_which_the_groups_are_gaussian(kind, expected):
    X = messy.case(kind, 3, 4, 3000, 0).X
    fit = SpadesMixture(warp="auto").fit(np.c_[X, np.random.default_rng(0).normal(9, 1, 3000)])
    assert fit.n_components_ == 4 and fit.warp_ == dict.fromkeys(range(3), expected)


def test_auto_leaves_gaussians_alone_and_mends_a_cut_circle(blobs):
    assert not SpadesMixture(warp="auto").fit(blobs.X - blobs.X.min() + 1).warp_
    assert SpadesMixture(warp="auto").fit(COLUMNS["degrees"][1]).warp_ == {0: "degrees"}


def test_passes_over_large_data_reach_the_same_fit(table):
    frame, fit = table
    passes = clone(fit).set_params(sample_size=300).fit(frame)
    assert passes.score(frame) == pytest.approx(fit.score(frame), abs=2e-3)
    assert passes.candidates_.score[0] == pytest.approx(passes.bic(frame), abs=0.1)


def test_the_algebra_is_in_the_users_units(table):
    frame, fit = table
    row = frame[1:2]
    given = fit.condition({"plain": row.plain[1]})
    assert given.warp_ == fit.warp_ == {"debt": "log", "wind": "degrees"}
    assert given.score(row[["debt", "wind"]]) + fit.marginal("plain").score(row[["plain"]]) == pytest.approx(
        fit.score(row)
    )
    draws, filled = given.sample(200_000)[0], fit.impute(row.assign(debt=np.nan, wind=np.nan))
    assert filled.debt[1] == pytest.approx(draws[:, 0].mean(), rel=0.01)
    assert filled.wind[1] == pytest.approx(np.angle(np.exp(1j * np.radians(draws[:, 1])).mean(), True) % 360, abs=0.5)
    np.testing.assert_allclose(fit.composition(frame[::2]).shares, [1, 0], atol=0.01)
    assert plot_fit(fit.marginal([0, 2]), frame[["debt", "wind"]], Figure().subplots()).lines


def test_saving_and_the_hand_overs(table, tmp_path):
    frame, fit = table
    expected, X = fit.score_samples(frame), torch.tensor(frame.to_numpy(), requires_grad=True)
    fit.save(tmp_path / "warped.json")
    loaded, law, pipeline = load(tmp_path / "warped.json"), fit.to_torch(), pickle.loads(pickle.dumps(fit.to_sklearn()))
    np.testing.assert_array_equal(loaded.score_samples(frame), expected)
    assert loaded.get_params() == fit.get_params()

    np.testing.assert_allclose(law.log_prob(X).detach(), expected)
    assert torch.autograd.grad(law.log_prob(X).sum(), X)[0].isfinite().all() and law.sample((500,))[:, 0].min() > 0
    assert isinstance(pipeline, Pipeline) and pipeline.fit(frame).score(frame) == pytest.approx(
        expected.mean(), abs=0.01
    )
    assert pipeline.sample(500)[0][:, 0].min() > 0
    for refuses in (fit.to_zuko, fit.to_pomegranate, fit.to_torchgmm):
        with pytest.raises(ValueError, match="cannot carry this fit's warp"):
            refuses()


def test_mistakes_name_the_column(table):
    frame, fit = table
    spoilt = frame.assign(debt=np.r_[frame.debt[:-1], -2])
    for call in (fit.predict, clone(fit).set_params(sample_size=100).fit, lambda _: fit.condition({"debt": -2})):
        with pytest.raises(ValueError, match="-2 in column 'debt', outside the bounds"):
            call(spoilt)
    for warp, message in [({"x": "log"}, "no column 'x'"), ("sqrt", "A warp must be"), ({0: (1, 0)}, "A warp must be")]:
        with pytest.raises(ValueError, match=message):
            SpadesMixture(warp=warp).fit(frame)
