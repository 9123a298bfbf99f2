"""`typicality` is a p-value."""

import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import average_precision_score

from experiments import messy
from experiments.mixtures import Shape, case
from spades_torch import SpadesMixture

pytestmark = pytest.mark.filterwarnings("ignore::spades_torch.notices.FitWarning")


@pytest.mark.parametrize("d", [1, 5, 100])
def test_the_typicality_of_one_gaussian_is_its_chi_square_tail(d):
    widths, z = np.geomspace(1e-3, 1e3, d), np.random.default_rng(0).normal(size=(300, d))
    z[100:, d // 2 + 1 :] = np.nan
    found = SpadesMixture.from_components([1], [widths], [widths**2]).typicality(widths * (z + 1))
    expected = stats.chi2.sf(np.nansum(z**2, 1), np.isfinite(z).sum(1))
    np.testing.assert_allclose(found, expected, atol=0.04)


@pytest.mark.parametrize(("kind", "d", "n"), [("heavy", 3, 3000), ("gaps", 4, 2000), ("skewed", 30, 700)])
def test_one_fresh_row_in_twenty_is_under_five_percent(kind, d, n):
    X = messy.case(kind, d, 3, n + 3000, 1).X
    assert 0.03 < (SpadesMixture().fit(X[:n]).typicality(X[n:]) < 0.05).mean() < 0.07


@pytest.mark.parametrize("seed", range(3))
def test_no_part_of_flat_clutter_makes_a_row_ordinary(seed):
    data = messy.case("clutter", 3, 4, 7000, seed)
    strange, clutter = SpadesMixture().fit(data.X[:4000]).typicality(data.X[4000:]) < 0.05, data.labels[4000:] < 0
    assert 0.03 < strange[~clutter].mean() < 0.08 and strange[clutter].mean() > 0.9


@pytest.mark.parametrize(("clump", "size"), [(1, None), (10, 0.02)])
def test_far_rows_rank_last(clump, size):
    r = np.random.default_rng(0)
    far = r.normal(0, 15, (60 // clump, 6)).repeat(clump, 0) + 0.5 * r.normal(size=(60, 6))
    X = np.r_[r.normal(size=(2000, 6)) + 6 * np.eye(6)[np.arange(2000) % 2], far]
    fit = SpadesMixture(min_cluster_size=size).fit(X)
    found = fit.typicality(np.r_[X, [[1e9] * 6], [[np.nan] * 6]])
    assert 0 < found[-2] < found[2000:2060].min() <= found[2000:2060].max() < found[:2000].min() and found[-1] == 1


def test_it_is_calibrated_after_batches_of_a_few_rows():
    X, fit = case(Shape(30, 4, 3000, 6, "tilted"), 3).X, SpadesMixture()
    for batch in np.split(X[:200], 4):
        fit.partial_fit(batch)
    assert 0.02 < (fit.typicality(X[200:]) < 0.05).mean() < 0.09


@pytest.mark.parametrize(("k", "d"), [(1, 1), (3, 1), (2, 2), (1, 3), (3, 4)])
def test_light_clutter_is_no_cluster_and_leaves_far_rows_strange(k, d):
    r, centres = np.random.default_rng(k + d), 12 * np.outer(np.arange(k), np.eye(d)[0])
    groups = centres[r.integers(k, size=1900)] + r.normal(size=(1900, d))
    fit = SpadesMixture().fit(np.r_[groups, r.uniform(centres[0] - 12, centres[-1] + 12, (100, d))])
    directions = r.normal(size=(200, d))
    assert fit.n_clusters_ == k
    assert fit.typicality(6 * directions / np.linalg.norm(directions, axis=1, keepdims=True)).max() < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_clumps_rank_last_although_a_tail_reaches_them(seed):
    r = np.random.default_rng(seed)
    groups = 8 * np.eye(3, 5)[r.integers(3, size=2000)] + stats.multivariate_t(np.zeros(5), df=5).rvs(2000, r)
    places = r.normal(size=(4, 5))
    clumps = (30 * places / np.linalg.norm(places, axis=1, keepdims=True)).repeat(8, 0) + r.normal(0, 0.3, (32, 5))
    typicality = SpadesMixture(min_cluster_size=0.02).fit(X := np.r_[groups, clumps]).typicality(X)
    assert average_precision_score(np.arange(len(X)) >= 2000, -typicality) > 0.9
