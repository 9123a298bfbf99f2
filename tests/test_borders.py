"""The tails that components get when they vote for clusters."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from spades_torch import SpadesMixture, load
from spades_torch.estimators.mixture import model_of

pytestmark = pytest.mark.filterwarnings("ignore::spades_torch.notices.FitWarning")


def exponential(n, seed):
    y = np.arange(n) % 2
    return np.random.default_rng(seed).exponential(size=(n, 3)) + y[:, None] * [4, 1.2, 0], y


@pytest.fixture(scope="module")
def fit():
    return SpadesMixture().fit(exponential(4000, 0)[0])


def test_long_tails_make_at_most_twice_the_errors_that_are_claimed(fit):
    X, y = exponential(20_000, 1)
    chances = fit.predict_cluster_proba(X)
    claimed, made = 1 - chances.max(1).mean(), (chances.argmax(1) != y).mean()
    assert fit.n_clusters_ == 2 and claimed / 2 < made < claimed * 2


@pytest.mark.parametrize("kept", [[0, 1, 2], [0, 2]])
def test_a_vote_is_the_sum_over_layers_also_with_gaps_and_in_a_marginal(fit, kept):
    X, model = exponential(50, 2)[0][:, kept], model_of(fit)
    expected = np.zeros((50, 2))
    for k in np.flatnonzero(model.tree.votes):
        for scale, share in zip(*model.tails):
            layer = multivariate_normal(fit.means_[k, kept], scale * fit.covariances_[k][np.ix_(kept, kept)])
            expected[:, fit.clusters_[k]] += fit.weights_[k] * share * layer.pdf(X)
    gappy = np.full((50, 3), np.nan)
    gappy[:, kept] = X
    for found in (fit.predict_cluster_proba(gappy), fit.marginal(kept).predict_cluster_proba(X)):
        np.testing.assert_allclose(found, expected / expected.sum(1, keepdims=True), atol=1e-9)


def test_tails_outlast_saving_and_an_update(fit, tmp_path):
    X = exponential(500, 3)[0]
    fit.save(tmp_path / "m.json")
    loaded = load(tmp_path / "m.json")
    np.testing.assert_allclose(loaded.predict_cluster_proba(X), fit.predict_cluster_proba(X), atol=1e-12)
    np.testing.assert_array_equal(model_of(loaded.partial_fit(X)).tails, model_of(fit).tails)


def test_constant_columns_leave_the_votes_alone(fit):
    X, new = exponential(4000, 0)[0], exponential(500, 4)[0]
    padded = SpadesMixture().fit(np.c_[X, np.ones((4000, 5))])
    for found in (
        padded.predict_cluster_proba(np.c_[new, np.ones((500, 5))]),
        padded.marginal([0, 1, 2]).predict_cluster_proba(new),
    ):
        np.testing.assert_allclose(found, fit.predict_cluster_proba(new), atol=0.01)


def test_single_components_get_no_tails(fit):
    X = exponential(500, 5)[0]
    each = fit.with_clusters(fit.n_components_)
    np.testing.assert_allclose(each.predict_cluster_proba(X)[:, each.clusters_], fit.predict_proba(X), atol=1e-12)
