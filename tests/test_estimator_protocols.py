"""The estimators keep to what scikit-learn's users expect of arguments, routing and given components."""

import sys

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from sklearn.pipeline import make_pipeline

from spades_torch import SpadesClustering, SpadesMixture
from spades_torch.estimators.mixture import model_of
from spades_torch.nn import GaussianMixture


@pytest.fixture
def X():
    return np.random.default_rng(0).normal(size=(630, 3)) + 20 + 8 * np.eye(3)[np.arange(630) % 3]


def test_a_slightly_asymmetric_matrix_is_not_read_as_variances():
    for between in (0.5, -0.5):
        with pytest.raises(ValueError, match=r"symmetric|one matrix"):
            SpadesMixture.from_components([1, 1], np.eye(2), [[2, between], [between + 0.01, 1]])


def test_a_frame_of_covariances_is_aligned_by_name():
    means = pd.DataFrame({"a": [0.0, 5, 9], "b": [1.0, 2, 3]})
    matrix = pd.DataFrame([[4, 0.5], [0.5, 1]], ["b", "a"], ["b", "a"])
    found = SpadesMixture.from_components([1, 1, 1], means, matrix)
    np.testing.assert_allclose(found.covariances_[0], [[1, 0.5], [0.5, 4]])
    with pytest.raises(ValueError, match="columns"):
        SpadesMixture.from_components([1, 1, 1], means, matrix.rename(columns={"a": "c"}))


@pytest.mark.parametrize(("name", "value"), [("n_clusters", 2), ("n_components", 5)])
def test_an_update_applies_a_changed_argument(X, name, value):
    fit = SpadesMixture().partial_fit(X[:600]).set_params(**{name: value})
    with pytest.raises(ValueError, match=f"{name} has changed"):
        fit.partial_fit(X[600:], freeze=True)
    assert getattr(fit.partial_fit(X[600:]), name + "_") == value


def test_an_update_refuses_another_warp(X):
    with pytest.raises(ValueError, match="warp has changed"):
        SpadesMixture().partial_fit(X[:600]).set_params(warp="log").partial_fit(X[600:])


def test_a_refused_generator_leaves_the_clusterer_as_it_was(X):
    fit = SpadesClustering().partial_fit(X)
    before = fit.mixture_.means_, fit.labels_
    with pytest.raises(ValueError, match="read once more"):
        fit.partial_fit(part + 30 for part in np.split(X, 3))
    assert fit.mixture_.means_ is before[0] and fit.labels_ is before[1] and model_of(fit).n == len(X)


def test_the_clusterer_scores_routes_and_seeds(X):
    with sklearn.config_context(enable_metadata_routing=True):
        asking = SpadesClustering().set_fit_request(n_samples=True).set_partial_fit_request(freeze=True)
        fit = make_pipeline(asking).fit(X, n_samples=300)[-1]
    assert model_of(fit).n == 300 and fit.score(X) == fit.mixture_.score(X)
    found = GaussianMixture.from_fit(fit).log_prob(torch.tensor(X).float()).mean()
    assert found.item() == pytest.approx(fit.score(X), abs=1e-3)


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_a_fork_is_told_after_a_bare_import(python):
    child = "import torch; torch.set_num_threads(2); spades_torch.SpadesMixture(1).fit([[0.], [1], [3], [4]]);"
    script = f"import os, spades_torch\nif os.fork(): os.wait()\nelse: {child} print(torch.get_num_threads())"
    assert python("-c", script).stdout.strip() == "1"
