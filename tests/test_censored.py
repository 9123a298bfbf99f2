"""Rows on several limits at once: their probabilities, their draws, and the fits and labels that follow."""

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.metrics import adjusted_rand_score

from experiments import messy
from spades_torch import SpadesMixture, load
from spades_torch.columns.censored.depths import likeliest, redrawn
from spades_torch.columns.censored.hidden import Bound
from spades_torch.em.forms import DENSE
from spades_torch.em.gaussians import Gaussians

pytestmark = pytest.mark.filterwarnings("ignore::spades_torch.notices.FitWarning")
BOUNDS = [Bound(0, 0.0, -1), Bound(1, 0.0, -1), Bound(2, 0.0, -1), Bound(2, 1.0, 1)]


def equal_correlations(d, rho):
    return rho + (1 - rho) * np.eye(d)


def two_components(rho):
    covariances = np.stack([equal_correlations(4, rho), 2 * equal_correlations(4, -0.2)])
    return Gaussians(np.array([0.4, 0.6]), np.array([[0, 0.3, -0.2, 0], [-1, -0.5, 0, 1]]), covariances, DENSE)


def drawn(rows, mixture):
    luck = np.random.default_rng(0).random(np.shape(rows))
    return [part.numpy() for part in redrawn(torch.tensor(rows), BOUNDS, mixture, torch.tensor(luck))]


@pytest.mark.parametrize("rho", [-0.3, 0.5, 0.9])
def test_draws_have_the_moments_that_rejection_gives(rho):
    mixture = two_components(rho)
    free = mixture.draw(200_000, np.random.default_rng(1))[0][:, :3]
    expected = free[(free < 0).all(1)]
    found = drawn(np.tile([0, 0, 0, np.nan], (20_000, 1)), mixture)[0]
    assert (found[:, :3] < 0).all() and np.isnan(found[:, 3]).all()
    np.testing.assert_allclose(found[:, :3].mean(0), expected.mean(0), atol=0.03)
    np.testing.assert_allclose(np.cov(found[:, :3].T), np.cov(expected.T), atol=0.03)


@pytest.mark.parametrize("rho", [-0.3, 0.5, 0.9])
@pytest.mark.parametrize(
    ("row", "tolerance"),
    [([0, 0.5, 0.2, 0.4], 1e-9), ([0.7, np.nan, 1, 0.4], 1e-9), ([0, 0, 0.3, -0.2], 0.08), ([0, np.nan, 0, 0.1], 0.08)],
)
def test_the_probability_of_a_row_is_scipys(rho, row, tolerance):
    mixture, row = two_components(rho), np.array(row)
    sides = np.select([row == 0, row == 1], [-1, 1])
    censored, seen = np.flatnonzero(sides), np.flatnonzero(~np.isnan(row) & (sides == 0))
    expected = 0
    for weight, mean, covariance in zip(mixture.weights, mixture.means, mixture.matrices):
        own, cross = covariance[np.ix_(seen, seen)], covariance[np.ix_(censored, seen)]
        slopes, flip = cross @ np.linalg.inv(own), sides[censored]
        beyond = flip * (mean[censored] + slopes @ (row - mean)[seen] - row[censored])
        doubt = (covariance[np.ix_(censored, censored)] - slopes @ cross.T) * np.outer(flip, flip)
        density = stats.multivariate_normal(mean[seen], own).pdf(row[seen])
        expected += weight * density * stats.multivariate_normal(cov=doubt).cdf(beyond)
    assert drawn(row[None], mixture)[1][0] == pytest.approx(np.log(expected), abs=tolerance)


def test_the_best_guess_is_the_median_of_the_tail_and_other_values_stay():
    one = Gaussians(np.ones(1), np.zeros((1, 3)), equal_correlations(3, 0.6)[None], DENSE)
    rows = np.array([[0, 2, np.nan], [0.5, -1, 3]])
    expected = rows.copy()
    expected[0, 0] = stats.truncnorm(-np.inf, -1.2 / 0.8, 1.2, 0.8).median()
    np.testing.assert_allclose(likeliest(torch.tensor(rows), BOUNDS, one), expected)


@pytest.mark.parametrize(("d", "rho", "limit"), [(2, 0.5, 0), (2, 0.8, 0), (4, 0.8, -0.5)])
def test_correlated_columns_with_one_detection_limit_are_one_component(d, rho, limit):
    r = np.random.default_rng(0)
    X = np.r_[r.multivariate_normal(np.zeros(d), equal_correlations(d, rho), 1500), r.normal(6, size=(1500, d))]
    fit = SpadesMixture().fit(X.clip(limit))
    assert fit.n_components_ == 2
    np.testing.assert_allclose(fit.means_[0], 0, atol=0.15)
    np.testing.assert_allclose(fit.covariances_[0], equal_correlations(d, rho), atol=0.15)


def test_a_column_that_repeats_a_censored_one_splits_no_cluster():
    r = np.random.default_rng(0)
    X = np.r_[r.multivariate_normal(np.zeros(3), equal_correlations(3, 0.7), 1000), r.normal(6, size=(1000, 3))]
    X = X.clip(0)[:, [0, 1, 2, 0]]
    assert adjusted_rand_score(np.repeat([0, 1], 1000), SpadesMixture().fit(X).predict_cluster(X)) > 0.99


@pytest.mark.parametrize("seed", [195, 201])
def test_a_cluster_that_lies_mostly_on_limits_gets_its_rows(seed, tmp_path):
    data = messy.case("clipped", 5, 5, 5000, seed)
    SpadesMixture().fit(data.X[:325]).save(tmp_path / "m.json")
    fit = load(tmp_path / "m.json")
    for same in (fit, fit.per_cluster(), fit.marginal(list(range(5)))):
        assert adjusted_rand_score(data.labels, same.predict_cluster(data.X)) > 0.96
    assert np.bincount(data.labels, fit.typicality(data.X) < 0.05).max() < 0.25 * np.bincount(data.labels).max()
