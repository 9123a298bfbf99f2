"""Groups that only the old components' shares and means can tell."""

import numpy as np
import pytest
import torch

from spades_torch import SpadesMixture
from spades_torch.em.rows import Rows
from spades_torch.updating.balance import Balance

pytestmark = pytest.mark.filterwarnings("ignore::spades_torch.notices.FitWarning")


def blobs(r, groups, n, d=12):
    """Tight groups on a shell, which one broad component describes badly but expects."""
    centres = np.random.default_rng(0).normal(size=(31, d))
    y = r.choice(groups, n)
    return centres[y] * d**0.5 / np.linalg.norm(centres[y], axis=1, keepdims=True) + 0.25 * r.normal(size=(n, d)), y


def balance_of(fit, X):
    return Balance(fit._model, Rows.of(torch.tensor(X)))


def test_the_former_rate_is_that_of_a_group_among_the_old_rows_and_its_error_holds():
    r, found = np.random.default_rng(0), []
    for _ in range(20):
        old = blobs(r, [*range(1, 15), *range(1, 16)], 1200)[0]
        fit = SpadesMixture.from_components([1], [old.mean(0)], [np.cov(old.T)], n_samples=len(old))
        X, y = blobs(r, range(16), 900)
        found.append([balance_of(fit, X).former_rate(torch.tensor(1.0 * (y == group))) for group in (0, 15, 1)])
    rates, errors = np.transpose(found)
    # Group 0 is new, and 15 has twice its share. Each is judged beside the other, which lies in another direction.
    np.testing.assert_allclose(rates.mean(1), [0, 0.5, 1], atol=0.2)
    assert rates[1].std() == pytest.approx(errors[1].mean(), rel=0.4)


def test_the_upsetting_rows_are_the_new_ones_and_a_cluster_that_swells_has_none():
    r, far = np.random.default_rng(1), np.r_[40, np.zeros(11)]
    fit = SpadesMixture(2).fit(np.r_[blobs(r, range(1, 31), 2000)[0], r.normal(size=(1000, 12)) + far])
    X, y = blobs(r, [0] * 6 + list(range(1, 31)), 900)
    chosen = balance_of(fit, X).upsetting().numpy()
    assert (y[chosen] == 0).mean() > 0.75 and (y[chosen] == 0).sum() > 0.75 * (y == 0).sum()
    swollen = (np.r_[blobs(r, range(1, 31), 100)[0], r.normal(size=(500, 12)) + far] for _ in range(20))
    assert sum(len(balance_of(fit, X).upsetting()) > 0 for X in swollen) <= 2


@pytest.mark.parametrize("way", ["plain", "gaps", "weights", "units", "freeze"])
def test_a_group_that_is_not_strange_is_new_to_a_plain_fit(way):
    r, units = np.random.default_rng(2), np.geomspace(1e-4, 1e4, 12) if way == "units" else 1
    old = blobs(r, range(1, 31), 3000)[0] * units
    fit = SpadesMixture(1).fit(old).set_params(n_components=None)
    (X, y), group = blobs(r, [0] * 6 + list(range(1, 31)), 900), blobs(r, [0], 200)[0] * units
    assert np.median(fit.typicality(group)) > 0.1
    X = np.where(r.random(X.shape) < 0.03 * (way == "gaps"), np.nan, X * units)
    weights = r.uniform(0.5, 1.5, len(y)) if way == "weights" else None
    fit.partial_fit(X, sample_weight=weights, freeze=way == "freeze")
    assert fit.n_clusters_ == 2 and (fit.predict_cluster(group) == 1).mean() > 0.9
    assert (fit.predict_cluster(old) == 0).mean() > 0.97


def test_old_groups_that_the_components_do_not_show_are_not_new():
    r = np.random.default_rng(3)
    fit = SpadesMixture(1).fit(blobs(r, range(31), 3000)[0]).set_params(n_components=None)
    assert fit.partial_fit(blobs(r, [0, *range(31)], 900)[0]).n_clusters_ == 1
