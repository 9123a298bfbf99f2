"""Clusters on data that are not Gaussian, and the tree above them."""

import numpy as np
import pytest
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from experiments import messy
from spades_torch import SpadesMixture, load
from spades_torch.estimators.mixture import model_of
from spades_torch.notices import EvidenceWarning, OutlierWarning, PileWarning

pytestmark = pytest.mark.filterwarnings("ignore::spades_torch.notices.FitWarning")


@pytest.fixture
def r():
    return np.random.default_rng(0)


def finds(X, y, least=0.9, **options):
    fit = SpadesMixture(**options).fit(X)
    assert fit.n_clusters_ == y.max() + 1
    assert adjusted_rand_score(y[y >= 0], fit.predict_cluster(X)[y >= 0]) > least
    return fit


@pytest.fixture(scope="module")
def skewed():
    data = messy.case("skewed", 3, 4, 4000, 1)
    return data.X, finds(data.X, data.labels)


@pytest.mark.parametrize("kind", list(messy.KINDS))
def test_each_kind_of_mess(kind):
    data = messy.case(kind, 4, 3, 2500, 3)
    finds(data.X, data.labels, 0.85)


@pytest.mark.parametrize("kind", ["flat", "curved", "skewed", "clipped"])
def test_one_hill_of_any_shape_is_one_cluster(kind):
    assert SpadesMixture().fit(messy.case(kind, 2, 1, 3000, 0).X).n_clusters_ == 1


def test_rings_and_arcs(r):
    y, angles = np.arange(3000) % 2, r.uniform(0, 2 * np.pi, 3000)
    finds((1 + 2 * y[:, None]) * np.c_[np.cos(angles), np.sin(angles)] + 0.1 * r.normal(size=(3000, 2)), y)
    angles = r.vonmises(np.pi * y[:1000], 8)
    finds(np.c_[np.cos(angles), np.sin(angles)], y[:1000])


@pytest.mark.parametrize("seed", range(4))
def test_many_rows_on_an_arc_confirm_no_valley_that_projecting_it_makes(seed):
    finds(*make_moons(12_000, noise=0.09, random_state=seed))


@pytest.mark.parametrize("copies", [10, np.arange(150) % 40 + 1])
def test_copies_add_weight_but_not_evidence(r, copies):
    y = np.arange(150) % 3
    X = (8 * np.eye(3, 2)[y] + r.normal(size=(150, 2))).repeat(copies, 0)
    with pytest.warns(EvidenceWarning, match="Copied rows"):
        assert finds(X, y.repeat(copies)).n_components_ == 3


@pytest.mark.parametrize(("d", "decimals"), [(1, 2), (1, 3), (1, 4), (2, 1), (2, 2), (3, 1)])
def test_chance_ties_on_a_grid_are_no_copies(r, d, decimals):
    X = r.lognormal(size=(3000, d)).round(decimals)
    assert model_of(SpadesMixture(1).fit(X)).n == 3000


@pytest.mark.parametrize("points", [[[0], [100]], [[0, 1], [5, -3]]])
def test_two_points_are_two_narrow_clusters(points):
    fit = finds(np.repeat(points, 500, 0), np.repeat([0, 1], 500))
    assert fit.n_components_ == 2 and fit.covariances_.max() < 1e-3 * np.ptp(points) ** 2


def test_piles_are_named_and_make_no_clusters(r):
    y = np.arange(1500) % 2
    idle = (r.random((1500, 3)) < 0.5) * r.lognormal(5, 0.7, (1500, 3))
    with pytest.warns(PileWarning, match="column 2 at its lower limit 0"):
        finds(np.c_[8 * np.eye(2)[y] + r.normal(size=(1500, 2)), idle], y)


def test_a_pile_that_stands_apart_is_a_cluster(r):
    finds(np.r_[np.zeros(300), r.normal(10, 1, 700)][:, None], np.repeat([0, 1], [300, 700]))


def test_shaded_and_clipped_pixels(r):
    y, colours = np.arange(12_800) % 4, np.array([[230, 40, 40], [40, 200, 60], [50, 60, 220], [240, 230, 60]])
    pixels = colours[y] * r.uniform(0.6, 1.25, (len(y), 1)) + r.normal(0, 3, (len(y), 3))
    finds(pixels.clip(0, 255).astype(np.uint8), y)


def test_a_small_cluster_does_not_collect_the_tails_of_the_others(r):
    y = r.choice(4, 15_000, p=[0.55, 0.3, 0.13, 0.02])
    X = 7 * np.eye(4)[y] + r.normal(size=(15_000, 4)) / np.sqrt(r.chisquare(4, (15_000, 1)) / 4)
    labels = finds(X, y, 0.85).predict_cluster(X)
    assert (y[labels == np.bincount(labels[y == 3]).argmax()] == 3).mean() > 0.8


@pytest.mark.parametrize("kind", ["heavy", "flat"])
def test_few_rows_are_labelled_well_whatever_their_tails(kind):
    data = messy.case(kind, 10, 3, 280, 3)
    assert adjusted_rand_score(data.labels, SpadesMixture(5, n_clusters=3).fit(data.X).predict_cluster(data.X)) > 0.85


def test_crescents_beside_an_outlier_are_mostly_two_clusters():
    cases = [make_moons(500, noise=0.08, random_state=seed) for seed in range(30, 38)]
    scores = [adjusted_rand_score(y, SpadesMixture().fit(np.r_[X, [[5, 5]]]).predict_cluster(X)) for X, y in cases]
    assert np.mean(np.array(scores) > 0.97) >= 0.75


def test_a_tight_group_in_many_columns_makes_no_backgrounds_of_the_others(r):
    centres, y = r.normal(size=(5, 60)) * 0.5, np.arange(1500) % 5
    X = centres[y] + np.where(y == 0, 0.2, 1)[:, None] * r.normal(size=(1500, 60))
    fit = SpadesMixture().fit(X)
    assert fit.n_clusters_ == 5 and not model_of(fit).tree.backgrounds.any()


def test_a_histogram_needs_its_sample_size(r):
    counts, edges = np.histogram(r.normal(size=5000) + 4 * (np.arange(5000) % 2), 30)
    bins, percent = (edges[1:] + edges[:-1])[:, None] / 2, counts / 50
    assert SpadesMixture().fit(bins, sample_weight=percent, n_samples=5000).n_clusters_ == 2
    with pytest.warns(EvidenceWarning, match=r"assumes n = \d+.*n_samples"):
        SpadesMixture().fit(bins, sample_weight=percent)


def test_a_few_skewed_rows_are_fitted_no_worse_than_by_one_gaussian(r):
    held_out, gains = r.lognormal(1.6, 0.95, (2000, 1)), []
    for _ in range(20):
        X = r.lognormal(1.6, 0.95, (27, 1)).round(1)
        gains.append(SpadesMixture().fit(X).score(held_out) - GaussianMixture().fit(X).score(held_out))
    assert np.mean(gains) > 0


def test_the_warning_on_outliers_says_what_they_do_to_the_score(B):
    with pytest.warns(OutlierWarning, match=r"dominate score and bic.*is_outlier"):
        SpadesMixture().fit(np.r_[B, [[1e4]]])


def test_probabilities_decide_the_labels_at_every_level(skewed):
    X, fit = skewed
    finer = None
    for count in range(fit.n_components_, 0, -1):
        cut = fit.with_clusters(count)
        probabilities = cut.predict_cluster_proba(X)
        assert probabilities.shape == (len(X), count) and np.array_equal(cut.means_, fit.means_)
        np.testing.assert_allclose(probabilities.sum(1), 1)
        np.testing.assert_array_equal(probabilities.argmax(1), cut.predict_cluster(X))
        assert finer is None or len(set(zip(finer, cut.clusters_))) == count + 1  # the levels are nested
        finer = cut.clusters_
    with pytest.raises(ValueError, match="cannot make 99 clusters"):
        fit.with_clusters(99)


def test_the_tree_says_which_clusters_join_next(skewed, tmp_path):
    X, fit = skewed
    tree = fit.cluster_tree_
    assert tree.n_clusters.tolist() == [3, 2, 1] and (tree.clarity > 1).all() and tree.clarity.is_monotonic_increasing
    assert len(set(fit.with_clusters(3).clusters_[np.isin(fit.clusters_, tree.left[0] + tree.right[0])])) == 1
    fit.with_clusters(2).save(tmp_path / "two.json")
    np.testing.assert_array_equal(
        load(tmp_path / "two.json").with_clusters(4).predict_cluster(X), fit.predict_cluster(X)
    )


def test_a_given_number_of_clusters_gets_the_components_that_it_needs(B):
    fit = SpadesMixture(n_clusters=3).fit(B)
    assert fit.n_clusters_ == 3 <= fit.n_components_ and len(set(fit.predict_cluster(B))) == 3


def test_one_gaussian_for_each_cluster_keeps_its_moments(skewed):
    X, fit = skewed
    simple = fit.per_cluster()
    draws, components = fit.sample(200_000)
    assert simple.n_components_ == simple.to_sklearn().fit(X).n_components == 4 < fit.n_components_
    for cluster in range(4):
        own = draws[fit.clusters_[components] == cluster]
        np.testing.assert_allclose(simple.means_[cluster], own.mean(0), atol=0.05)
        np.testing.assert_allclose(simple.covariances_[cluster], np.cov(own.T), atol=0.15)
