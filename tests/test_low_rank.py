import json

import numpy as np
import pytest
import torch
from scipy import special, stats

from experiments import messy
from spades_torch import SpadesMixture, load


@pytest.fixture(scope="module")
def wide():
    data = messy.case("factors", 5, 3, 900, 0)
    return data.X, SpadesMixture(covariance_type="low_rank").fit(data.X)


def test_the_density_is_that_of_its_matrices(wide):
    X, fit = wide
    parts = [stats.multivariate_normal.logpdf(X, mean, matrix) for mean, matrix in zip(fit.means_, fit.covariances_)]
    assert (fit.covariance_type_, fit.n_clusters_) == ("low_rank", 3)
    np.testing.assert_allclose(fit.score_samples(X), special.logsumexp(parts, 0, b=fit.weights_[:, None]))


def test_torch_gets_low_rank_and_the_others_full(wide):
    X, fit = wide
    law, em = fit.to_torch(), fit.to_sklearn(max_iter=3, tol=1e9)
    assert isinstance(law.component_distribution, torch.distributions.LowRankMultivariateNormal)
    np.testing.assert_allclose(law.log_prob(torch.tensor(X)), fit.score_samples(X))
    np.testing.assert_allclose(
        fit.to_zuko(dtype=torch.float64)().log_prob(torch.tensor(X)).detach(), fit.score_samples(X)
    )
    assert em.covariance_type == "full" and (em.fit(X).predict(X) == fit.predict(X)).all()


def test_it_is_saved_exactly(wide, tmp_path):
    X, fit = wide
    fit.save(tmp_path / "wide.json")
    np.testing.assert_array_equal(load(tmp_path / "wide.json").score_samples(X), fit.score_samples(X))


def test_gaps_change_little(wide):
    X, fit = wide
    gappy = np.where(np.random.default_rng(0).random(X.shape) < 0.15, np.nan, X)
    found = SpadesMixture(covariance_type="low_rank").fit(gappy)
    assert (found.covariance_type_, found.n_clusters_) == ("low_rank", 3)
    assert found.score(X) == pytest.approx(fit.score(X), abs=0.01 * X.shape[1])
    assert np.abs(found.impute(gappy) - X)[np.isnan(gappy)].mean() < 0.3  # the noise alone gives 0.24


def test_a_wide_diagonal_fit_makes_a_small_file(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 600)) + 3 * (np.arange(300)[:, None] % 2)
    fit = SpadesMixture(covariance_type="diag").fit(X)
    fit.save(path := tmp_path / "diag.json")
    assert path.stat().st_size < 100_000 and "covariances" not in json.loads(path.read_text())
    np.testing.assert_array_equal(load(path).score_samples(X), fit.score_samples(X))


@pytest.mark.parametrize("d, n", [(100, 300), (300, 400)])
def test_typicality_allows_for_factors_that_were_fitted_to_the_same_rows(d, n):
    r = np.random.default_rng(0)
    X = r.normal(size=(n + 2000, 15)) @ r.normal(size=(15, d)) + r.normal(size=(n + 2000, d))
    fit = SpadesMixture(covariance_type="low_rank").fit(X[:n])
    assert 0.025 < (fit.typicality(X[n:]) < 0.05).mean() < 0.085
