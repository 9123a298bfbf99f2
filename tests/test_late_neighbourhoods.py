"""Late groups that the search mixes with old ones, and the changes that must not be taken for them."""

import numpy as np
import pytest
import torch
from scipy import stats

from spades_torch import SpadesMixture
from spades_torch.updating.young import scan

pytestmark = pytest.mark.filterwarnings("ignore::spades_torch.notices.FitWarning")


def scanned(early, late, clusters=None):
    rows, spells = np.r_[early, late], np.repeat([0, 1], [len(early), len(late)])
    clusters = np.zeros(len(rows), int) if clusters is None else clusters(rows).astype(int)
    return list(scan.late_neighbourhoods(torch.tensor(rows), np.eye(2)[spells], clusters, np.zeros(len(rows), bool)))


def test_the_contrast_is_half_of_the_g_statistic():
    table = np.array([[3.0, 40], [170, 210]])
    expected = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood").statistic / 2
    assert scan._contrast(*table) == pytest.approx(expected)


@pytest.mark.parametrize("d", [2, 30])
def test_a_late_clump_is_found_and_chance_finds_none(d):
    r = np.random.default_rng(0)
    assert not any(scanned(*r.standard_t(4, size=(2, 300, d))) for _ in range(20))
    early, late = r.normal(size=(2, 500, d))
    clump = 0.4 * r.normal(size=(80, d)) + 2.5 * np.eye(d)[0]
    ((rows, before),) = scanned(early, np.r_[late, clump])
    assert before == 0 and (rows >= 1000).sum() > max(50, 0.6 * len(rows))


@pytest.mark.parametrize("seed", range(3))
def test_a_cluster_that_drifts_widens_or_swells_has_no_late_neighbourhood(seed):
    early, late, other = np.random.default_rng(seed).normal(size=(3, 1200, 3))
    assert not scanned(early, late + np.array([1, 0, 0]))
    assert not scanned(early, 1.8 * late)
    assert not scanned(np.r_[early[:300], other[:900] + 20], np.r_[late, other[900:] + 20], lambda X: X[:, 0] > 10)


@pytest.mark.parametrize(("seed", "gaps"), [(2, 0), (3, 0), (3, 0.02)])
def test_a_late_group_that_only_continues_an_old_cluster_gets_the_next_number(seed, gaps):
    """The rows lie along an arc, so no valley parts the new ones from the old."""
    r = np.random.default_rng(seed)

    def arc(low, high, n, gaps=0):
        angles = r.uniform(low, high, n)
        rows = 10 * np.c_[np.cos(angles), np.sin(angles)] + r.normal(0, 0.6, (n, 2))
        return np.where(np.random.default_rng(0).random((n, 2)) < gaps, np.nan, rows)

    fit = SpadesMixture().partial_fit(first := arc(0, 2, 300)).partial_fit(arc(0, 2, 200))
    known = fit.n_clusters_
    for _ in range(2):
        fit.partial_fit(arc(0, 2.25, 250, gaps))
    assert fit.n_clusters_ == known + 1 and (fit.predict_cluster(arc(2, 2.25, 100)) == known).mean() > 0.5
    assert (fit.predict_cluster(first) < known).mean() > 0.97


def test_the_fringe_of_a_late_group_is_no_further_one():
    r = np.random.default_rng(1)
    fit = SpadesMixture().partial_fit(r.normal(size=(250, 2))).partial_fit(r.normal(size=(250, 2)))
    assert fit.partial_fit(np.r_[r.normal(size=(200, 2)), r.normal([2.6, 0], size=(50, 2))]).n_clusters_ == 2


def test_the_order_of_equal_rows_and_a_gross_error_show_no_late_group():
    r = np.random.default_rng(0)
    assert not any(scanned(*r.poisson(mean, (2, n, 1)).astype(float)) for mean in (0.5, 3) for n in (300, 1500))
    early, late = r.normal(size=(2, 1500, 3))
    assert not scanned(early, np.r_[late, [[1e13, 1e13, 1e13]]])
