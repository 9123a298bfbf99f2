"""Piles, copies, warps and questions to a fit: each kind's right value, and contracts over random mixes of them."""

import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.signal import lfilter
from sklearn.metrics import adjusted_rand_score

from spades_torch import SpadesMixture, load
from spades_torch.notices import EvidenceWarning, HandOverWarning, PileWarning, WarpWarning

pytestmark = pytest.mark.filterwarnings("ignore::spades_torch.notices.FitWarning")


@pytest.fixture
def r():
    return np.random.default_rng(0)


@pytest.fixture
def G(r):
    return 6 * np.eye(3, 2)[np.arange(600) % 3] + r.normal(size=(600, 2))


def mixed(seed):
    """Three groups in a random width, with a random choice of features. The first column is plain and idle."""
    r = np.random.default_rng(seed)
    d, has = [3, 5, 12, 48, 49, 70][seed % 6], r.random(4) < 0.5
    X = r.normal(size=(900, d))
    X[:, 1:] += 7 * np.eye(3, d - 1)[np.arange(900) % 3] + 0.7 * r.normal(size=(900, 1))
    X[:, 1] = X[:, 1].clip(-0.7) if has[0] else X[:, 1]
    X[:, 2] = np.exp(X[:, 2] / 3) if has[1] else X[:, 2]
    X[:, 1:][(r.random((900, d - 1)) < 0.03) & has[2]] = np.nan
    weights = r.uniform(0.5, 1.5, 900) if has[3] else None
    return X, weights, SpadesMixture(warp={2: "log"} if has[1] else None).fit(X, sample_weight=weights)


@pytest.mark.parametrize("seed", range(6))
def test_contracts_hold_for_any_mix_of_features(seed):
    X, weights, fit = mixed(seed)
    draws = fit.sample(4000)[0]
    assert max(stats.ks_2samp(draws[:, j], X[~np.isnan(X[:, j]), j]).statistic for j in range(3)) < 0.08
    assert (X[:, 1] == np.nanmin(X[:, 1])).sum() == 1 or draws[:, 1].min() == np.nanmin(X[:, 1])

    whole = X[np.isfinite(X).all(1)]
    for row in whole[[whole[:, 1].argmin(), 0]]:
        given = fit.condition({1: row[1], 2: row[2]}).score([np.delete(row, [1, 2])])
        assert fit.marginal([1, 2]).score([row[1:3]]) + given == pytest.approx(fit.score([row]), abs=1e-6)

    moved = X + 30 * np.outer(np.arange(900) < 270, np.eye(X.shape[1])[0])
    for level in ("cluster", "component"):
        assert fit.composition(X, weights, level=level).unexplained < 0.02
        assert fit.composition(moved, level=level).unexplained == pytest.approx(0.3, abs=0.02)


def test_draws_of_rare_counts_are_not_negative(r, tmp_path):
    X = r.poisson([0.25, 0.3, 0.35], (2000, 3)).astype(float)
    SpadesMixture().fit(X).save(tmp_path / "m.json")
    assert load(tmp_path / "m.json").sample(2000)[0].min() == 0


@pytest.mark.parametrize(
    ("correlation", "limit", "options"), [(0.8, -0.8, {}), (0.5, -0.5, {}), (0.8, -0.8, {"sample_size": 1000})]
)
def test_a_censored_gaussian_keeps_its_correlation(r, correlation, limit, options):
    truth = np.array([[1, correlation], [correlation, 1]])
    fit = SpadesMixture(**options).fit(np.maximum(r.multivariate_normal([0, 0], truth, 5000), [limit, -9]))
    assert fit.n_components_ == 1
    np.testing.assert_allclose(fit.covariances_[0], truth, atol=0.1)
    np.testing.assert_allclose(fit.means_, 0, atol=0.08)


def test_the_interval_of_a_censored_mean_is_as_wide_as_its_error(r):
    def sample():
        return np.maximum(r.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 600), [-0.7, -9])

    errors = [SpadesMixture(1).fit(sample()).means_[0, 0] for _ in range(20)]
    low, high = SpadesMixture(1).fit(X := sample()).bootstrap(X, 40).means[0, 0]
    assert 0.7 < (high - low) / 3.92 / np.sqrt(np.mean(np.square(errors))) < 1.8


def test_piles_are_named_in_the_users_units_and_in_a_subspace(r):
    with pytest.warns(PileWarning, match="lower limit 0.5"):
        SpadesMixture(warp="log").fit(r.lognormal(size=(1000, 1)).clip(0.5))
    X = r.normal(size=(600, 1)) + r.normal(size=(600, 20))
    X[:, 3] = X[:, 3].clip(-1)
    with pytest.warns(PileWarning, match="column 3 at its lower limit -1.*low_rank"):
        SpadesMixture(covariance_type="low_rank").fit(X)


def test_copies_with_relative_weights_or_after_a_join(r, G):
    X = G[:150].repeat(10, 0)
    for rows, weights in ((X, np.full(1500, 0.5)), (np.c_[X, r.integers(2, size=1500)], None)):
        with pytest.warns(EvidenceWarning, match="n = 150"):
            assert SpadesMixture().fit(rows, sample_weight=weights).n_clusters_ == 3


def test_a_few_heavy_rows_are_no_clusters(G):
    assert SpadesMixture().fit(np.r_[G, G[:10].repeat(30, 0)]).n_clusters_ == 3
    assert SpadesMixture().fit(G, sample_weight=np.r_[50, np.ones(599)]).n_clusters_ == 3


def test_a_composition_counts_evidence_as_a_fit_does(G):
    fit = SpadesMixture().fit(G)
    once = fit.composition(G)
    with pytest.warns(EvidenceWarning, match="Copied rows"):
        copied = fit.composition(G.repeat(10, 0))
    assert copied.n == pytest.approx(600) and np.allclose(copied.errors, once.errors)
    assert np.allclose(fit.composition(G, n_samples=150).errors, 2 * once.errors, rtol=0.05)


def test_a_bootstrap_of_a_series_widens_with_n_samples(r):
    X = lfilter([1], [1, -0.9], r.normal(size=(2000, 1)), axis=0)
    low, high = SpadesMixture(1).fit(X, n_samples=100).bootstrap(X, 60, n_samples=100).means[0, 0]
    assert (high - low) / 3.92 == pytest.approx(X.std() / 10, rel=0.3)


def test_a_warp_makes_no_clusters_of_zeros(r):
    y = np.arange(1500) % 2
    X = np.c_[8 * np.eye(2)[y] + r.normal(size=(1500, 2)), (r.random((1500, 3)) < 0.5) * r.lognormal(5, 0.7, (1500, 3))]
    assert adjusted_rand_score(y, SpadesMixture(warp="auto").fit(X).predict_cluster(X)) > 0.95


def test_no_bound_or_circle_is_invented(r):
    for _ in range(4):
        assert SpadesMixture(warp="auto").fit(r.gamma(4, 7, (300, 1)).clip(max=99)).warp_.get(0) != (0, 100)
    assert SpadesMixture(warp="auto").fit(r.uniform(0, 6.2, (1000, 1))).warp_.get(0) != "radians"


def test_a_row_beyond_a_guessed_bound_is_strange_and_no_error(r, tmp_path):
    X = r.lognormal(size=(600, 1))
    SpadesMixture(warp="auto").fit(X).save(tmp_path / "m.json")
    fit = load(tmp_path / "m.json")
    with pytest.warns(WarpWarning, match="very low score"):
        score = fit.score([[-0.01]])
    assert fit.warp_ == {0: "log"} and -np.inf < score < fit.score_samples(X).min()
    assert fit.to_torch().log_prob(torch.tensor([-0.01]).double()) == pytest.approx(score)


def test_constant_columns_do_not_move_a_marginal(r):
    X = 6 * np.eye(2)[np.arange(3000) % 2] + r.standard_t(3, (3000, 2))
    padded, plain = SpadesMixture().fit(np.c_[X, np.ones((3000, 5))]).marginal([0, 1]), SpadesMixture().fit(X)
    np.testing.assert_allclose(padded.predict_cluster_proba(X), plain.predict_cluster_proba(X), atol=0.05)


def test_single_precision_rows_on_a_bound(r):
    X = (r.beta(2, 2, (600, 1)) * 0.12).clip(max=0.1).astype(np.float32)
    fit = SpadesMixture(warp=(0, 0.1)).fit(X)
    expected, x = fit.score([[0.1]]), torch.tensor([[0.1], [0.05]], requires_grad=True)
    assert expected != 0 and fit.score(np.float32([[0.1]])) == expected
    law = fit.to_torch(torch.float32)
    law.log_prob(x).sum().backward()
    assert x.grad.isfinite().all() and law.log_prob(law.sample((500,))).isfinite().all()


@pytest.mark.parametrize("columns", [[0], [0, 1]])
def test_hand_overs_that_would_go_wrong_say_so(G, columns):
    with pytest.warns(HandOverWarning, match="far from zero"):
        SpadesMixture().fit(G + 1e8).to_zuko()
    G[:40, columns] = -999
    with warnings.catch_warnings(record=True, action="always") as caught:
        em = SpadesMixture().fit(G).to_pomegranate()
    assert any(w.category is HandOverWarning for w in caught) or em.fit(torch.tensor(G)).priors.isfinite().all()
