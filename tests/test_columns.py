"""Columns as they come: rectified, seldom active, with fill values, or from a time series."""

import numpy as np
import pytest
from scipy import sparse
from scipy.signal import lfilter
from sklearn.covariance import LedoitWolf
from sklearn.metrics import adjusted_rand_score

from spades_torch import SpadesMixture, load
from spades_torch.notices import EvidenceWarning, FitWarning

pytestmark = pytest.mark.filterwarnings("ignore::spades_torch.notices.FitWarning")
KINDS = {
    "rectified": lambda Z, r: np.maximum(Z, 0),
    "seldom active": lambda Z, r: np.maximum(Z + r.normal(-1, 1, Z.shape[1]), 0),
    "constant": lambda Z, r: np.where(np.arange(Z.shape[1]) % 3 == 1, 3.0, Z),
    "rounded": lambda Z, r: (2 * Z).round(),
    "filled": lambda Z, r: np.where(r.random(Z.shape) < 0.01, -9999, Z),
}


@pytest.fixture
def r():
    return np.random.default_rng(0)


@pytest.mark.parametrize("kind", KINDS)
def test_fresh_rows_have_the_density_of_one_gaussian_and_an_honest_typicality(kind, r):
    strange = []
    for d in (2, 8, 32, 200):
        Z = r.normal(size=(1100, 4)) @ r.normal(size=(4, d)) / 2 + 0.4 * r.normal(size=(1100, d))
        seen, fresh = np.split(KINDS[kind](Z, r), [500])
        fit = SpadesMixture().fit(seen)
        assert fit.score(fresh) > LedoitWolf().fit(seen).score(fresh) - 0.1 * d
        strange.append((fit.typicality(fresh) < 0.05).mean())
    assert 0.02 < np.mean(strange) < 0.09


def test_sparse_codes_show_their_groups_also_as_a_sparse_matrix(r):
    y = r.integers(3, size=1200)
    codes = (2 * r.normal(size=(3, 16))[y] + r.normal(size=(1200, 16))) @ r.normal(size=(16, 256))
    seen, fresh = np.split(codes * (codes >= np.sort(codes)[:, [-16]]), [1000])
    fit = SpadesMixture().fit(sparse.coo_matrix(seen))
    assert fit.n_clusters_ == 3 and adjusted_rand_score(y[1000:], fit.predict_cluster(fresh)) > 0.9
    assert fit.score(fresh) > LedoitWolf().fit(seen).score(fresh) - 0.1 * 256
    np.testing.assert_array_equal(fit.score_samples(sparse.csr_array(fresh)), fit.score_samples(fresh))


def test_a_dead_unit_may_fire(r):
    X = np.c_[r.normal(size=(501, 6)), np.arange(501) == 500]
    assert SpadesMixture().fit(X[:500]).score(X[500:]) > -2 * 500


def test_censoring_can_be_turned_off(r, tmp_path):
    X = np.maximum(r.normal(size=(1500, 2)), [-1, -9])
    assert SpadesMixture().fit(X)._model.piles
    SpadesMixture(censoring=False).fit(X).save(tmp_path / "m.json")
    fit = load(tmp_path / "m.json").partial_fit(X + np.array([0, 0.01]))
    assert not fit._model.piles and fit.sample(500)[0][:, 0].min() == -1
    with pytest.raises(ValueError, match="censoring must be"):
        SpadesMixture(censoring=True).fit(X)


@pytest.mark.parametrize(
    ("d", "value", "share", "options"),
    [(10, -9999, 0.01, {}), (60, 9.97e36, 0.002, {}), (5, 999, 0.03, {"sample_size": 300})],
)
def test_fill_values_are_missing_values(d, value, share, options, r, tmp_path):
    y = r.integers(5, size=1000)
    X = 8 * np.eye(5, d)[y] + r.normal(size=(1000, d))
    hidden = r.random(X.shape) < share
    filled, gappy = np.where(hidden, value, X), np.where(hidden, np.nan, X)
    with pytest.warns(FitWarning, match="count as missing"):
        SpadesMixture(**options).fit(filled).save(tmp_path / "m.json")
    fit = load(tmp_path / "m.json")
    assert fit.n_clusters_ == 5 and adjusted_rand_score(y, fit.predict_cluster(filled)) > 0.95
    assert fit.score(gappy) == pytest.approx(SpadesMixture(**options).fit(gappy).score(gappy), abs=0.02)
    for method in (fit.score_samples, fit.typicality, fit.is_outlier, fit.impute):
        np.testing.assert_allclose(method(filled.astype(np.float32)), method(gappy), atol=1e-3)
    assert fit.partial_fit(filled[:50] + 0.1 * ~hidden[:50]).n_clusters_ == 5


@pytest.mark.parametrize(("value", "shift"), [(0, 0), (-999, 6)])
def test_a_zero_and_a_value_that_marks_a_group_stay(value, shift, r):
    X = r.normal(100, 1, (600, 3))
    X[:150, 0], X[:150, 1] = value, X[:150, 1] + shift
    fit = SpadesMixture().fit(X)
    assert not fit._model.fills and fit.means_[:, 0].min() == pytest.approx(value, abs=1e-6)


def test_a_time_series_counts_for_what_it_is_worth(r):
    X = lfilter([1], [1, -0.99], r.normal(size=(3000, 8)), axis=0)
    with pytest.warns(EvidenceWarning, match=r"time series.*assumes n = \d\d\."):
        fit = SpadesMixture().fit(X)
    assert fit.n_clusters_ == SpadesMixture().partial_fit(X[:1500]).partial_fit(X[1500:]).n_clusters_ == 1
    assert SpadesMixture(3).fit(X, n_samples=3000)._model.n == 3000


def test_points_that_were_drawn_group_by_group_are_no_time_series(r):
    strokes = [centre + 0.2 * r.normal(size=(25, 2)).cumsum(0) for centre in 6 * r.normal(size=(20, 2))]
    assert SpadesMixture().fit(np.concatenate(strokes))._model.n == 500


def test_scikit_learn_gets_a_very_wide_fit_only_without_correlations(r):
    fit = SpadesMixture(1, covariance_type="low_rank").fit(r.normal(size=(60, 1)) + r.normal(size=(60, 1100)))
    with pytest.raises(ValueError, match="takes minutes"):
        fit.to_sklearn()
    np.testing.assert_allclose(
        1 / fit.to_sklearn(covariance_type="diag").precisions_init[0], fit.covariances_[0].diagonal()
    )
