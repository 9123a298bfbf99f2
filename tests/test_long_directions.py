"""Groups that all vary far more along some shared directions than they differ."""

import numpy as np
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

from spades_torch import SpadesMixture
from spades_torch.em.rows import Rows
from spades_torch.neighbours.sphering import Sphered


def stretched(d, k, rows, factors):
    r, labels = np.random.default_rng(0), np.arange(k * rows) % k
    axes = np.linalg.qr(r.normal(size=(d, d)))[0]
    X = r.normal(size=(k * rows, d)) * np.r_[np.full(factors, 8), np.ones(d - factors)]
    X[:, factors : factors + k] += 12 / 2**0.5 * np.eye(k)[labels]
    return X @ axes, labels


@pytest.mark.parametrize("d, k, rows, factors", [(32, 3, 60, 10), (48, 10, 60, 12), (64, 3, 200, 20)])
def test_they_get_their_components_and_their_clusters(d, k, rows, factors):
    X, labels = stretched(d, k, rows, factors)
    fit = SpadesMixture().fit(X)
    assert fit.n_components_ == fit.n_clusters_ == k
    assert adjusted_rand_score(labels, fit.predict_cluster(X)) > 0.99


@pytest.mark.parametrize("d", [32, 64])
def test_one_such_group_stays_one(d):
    assert SpadesMixture().fit(stretched(d, 1, 300, 10)[0]).n_components_ == 1


def test_weights_units_and_gaps_do_not_hide_them():
    (X, labels), r = stretched(32, 3, 100, 10), np.random.default_rng(0)
    X = np.where(r.random(X.shape) < 0.02, np.nan, X * np.geomspace(1e-3, 1e3, 32))
    fit = SpadesMixture().fit(X, sample_weight=r.uniform(0.5, 1.5, len(X)))
    assert adjusted_rand_score(labels, fit.predict_cluster(X)) > 0.95


def test_updates_keep_them_and_find_a_late_one():
    X, labels = stretched(32, 4, 120, 10)
    first = (np.arange(len(X)) < 240) & (labels < 3)
    fit = SpadesMixture().partial_fit(X[first])
    before = fit.predict_cluster(X[first])
    fit.partial_fit(X[~first])
    assert (fit.predict_cluster(X[first]) == before).all()
    assert adjusted_rand_score(labels, fit.predict_cluster(X)) > 0.99


def test_with_few_rows_only_axes_that_are_longer_than_noise_are_kept():
    X = stretched(60, 1, 500, 5)[0]
    sphered = Sphered(Rows.of(torch.from_numpy(X)))
    assert 5 <= sphered.kept <= 6
    np.testing.assert_allclose(np.cov(sphered.white[:, :5].T, ddof=0), np.eye(5), atol=1e-5)


def test_no_linear_map_changes_the_sphered_groups():
    (X, labels), r = stretched(10, 4, 1500, 3), np.random.default_rng(0)  # more rows than its sample holds
    order = r.permutation(len(X))
    for rows in (X[order], X[order] @ r.normal(size=(10, 10)) + 100):
        found = Sphered(Rows.of(torch.from_numpy(rows))).by_tied_groups
        assert adjusted_rand_score(labels[order], found) == 1
