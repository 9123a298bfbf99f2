"""Blends of columns that obey an exact linear relation."""

import numpy as np
import pytest
import torch
from scipy.linalg import null_space
from sklearn.metrics import adjusted_rand_score

from spades_torch import SpadesMixture
from spades_torch.blending.relations import relations_of

pytestmark = pytest.mark.filterwarnings("ignore::spades_torch.notices.FitWarning")


@pytest.mark.parametrize("gaps", [0, 0.02])
def test_the_relations_span_the_null_space(gaps):
    r = np.random.default_rng(0)
    mixing = r.normal(size=(7, 10))
    X = (r.normal(size=(500, 7)) @ mixing + 3).astype(np.float32).astype(float)
    found, expected = relations_of(torch.tensor(np.where(r.random(X.shape) < gaps, np.nan, X))), null_space(mixing)
    np.testing.assert_allclose(found @ found.T, expected @ expected.T, atol=1e-5)


def test_few_rows_a_rare_value_and_a_constant_are_no_relation():
    X = np.random.default_rng(0).normal(size=(500, 10))
    X[:, 3], X[:, 4] = np.arange(500) == 7, 2
    assert not relations_of(torch.tensor(X)).size and not relations_of(torch.tensor(X[:9])).size


def test_a_total_among_many_columns_joins_no_groups():
    r = np.random.default_rng(5)
    labels, mixing = r.integers(6, size=6000) % 5, r.normal(size=(52, 52)) / 52**0.5
    centres, noise = r.normal(size=(6, 52)), r.normal(size=(6000, 52))
    X = (centres[labels] + noise * r.uniform(0.5, 1.5, (6, 52))[labels] * r.lognormal(0, 0.2, (6000, 1))) @ mixing
    X = np.c_[X, X[:, :3].sum(1), X[:, 4] - X[:, 5]]
    assert adjusted_rand_score(labels, SpadesMixture().fit(X).predict_cluster(X)) > 0.99
