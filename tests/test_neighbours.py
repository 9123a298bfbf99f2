"""The metric, Ward's tree, and the clusters that neighbours make in many columns."""

import numpy as np
import pytest
import torch
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import cdist, pdist
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors

from experiments import messy, shapes
from spades_torch import SpadesMixture
from spades_torch.clusters.features.cloud import Cloud
from spades_torch.clusters.features.lines import Lines
from spades_torch.neighbours.graph import neighbours, over_links
from spades_torch.neighbours.hierarchy import _ward
from spades_torch.neighbours.metric import in_metric, on_leading_axes


@pytest.fixture
def r():
    return np.random.default_rng(0)


def test_wards_joins_are_scipys_with_weights_as_repeats(r):
    centres, sizes = r.normal(size=(40, 5)), r.integers(1, 5, 40)
    costs = _ward(cdist(centres, centres, "sqeuclidean"), sizes.astype(float))[1]
    np.testing.assert_allclose(np.sort(costs), linkage(centres.repeat(sizes, 0), "ward")[-39:, 2] ** 2 / 2)


def test_neighbours_are_scikit_learns(r):
    X = r.normal(size=(2000, 6))
    places = NearestNeighbors(n_neighbors=7).fit(X).kneighbors()[1]
    np.testing.assert_array_equal(np.sort(neighbours(torch.tensor(X), 7)), np.sort(places))


def test_a_step_over_the_links_is_a_product_with_the_symmetric_graph(r):
    X, values = r.normal(size=(200, 3)), r.normal(size=(200, 4))
    graph = NearestNeighbors(n_neighbors=5).fit(X).kneighbors_graph()
    found = over_links(neighbours(torch.tensor(X), 5), torch.tensor(values))
    np.testing.assert_allclose(found, (graph + graph.T) @ values, atol=1e-12)


def test_leading_axes_are_the_principal_ones_despite_far_rows(r):
    X = r.normal(size=(800, 4)) @ r.normal(size=(4, 60)) + 0.3 * r.normal(size=(800, 60))
    found = on_leading_axes(torch.tensor(np.r_[X, 1e4 * r.normal(size=(10, 60))]), 4)[:800]
    np.testing.assert_allclose(pdist(found), pdist(PCA(4).fit_transform(X)), rtol=0.01, atol=0.1)


def test_a_column_that_parts_groups_outweighs_noise(r):
    X = np.c_[np.arange(900) % 3 + 0.1 * r.normal(size=900), r.normal(size=(900, 9))]
    widths = in_metric(torch.tensor(X / X.std(0)), np.zeros(10)).std(0)
    assert widths[0] > 3 * widths[1:].max()


@pytest.mark.parametrize("d", [10, 400])
@pytest.mark.parametrize("gap", [0, 8])
def test_a_line_shows_the_true_separation_however_few_the_rows(r, d, gap):
    labels = torch.arange(120) % 2
    points = torch.tensor(r.normal(size=(120, d))).float() + gap * labels[:, None] * torch.eye(d)[0]
    ones, pair = torch.ones(120).double(), np.array([[0, 1]])
    look = Lines(Cloud(points, ones, ones, labels, np.full(2, 0.5), np.eye(2))).look(pair)
    assert look.separation[0] == pytest.approx(gap, abs=1.5) and (look.z[0] > 4) == (gap > 0)


def test_one_hill_in_many_columns_is_nearly_always_one_cluster(r):
    hills = [shapes.hill(kind, d, 1000, r) for kind in shapes.HILLS for d in (12, 60)]
    assert sum(SpadesMixture().fit(hill.X).n_clusters_ - 1 for hill in hills) <= 1


@pytest.mark.parametrize("k", [1, 5])
def test_groups_in_many_binary_columns(r, k):
    y = np.arange(1500) % k
    X = (0.7 * r.normal(size=(k, 40))[y] + r.normal(size=(1500, 40)) > 0).astype(float)
    fit = SpadesMixture().fit(X)
    assert fit.n_clusters_ == k and adjusted_rand_score(y, fit.predict_cluster(X)) > 0.8


def test_groups_within_groups_are_joined():
    data = next(shapes.voices(5))
    fit = SpadesMixture().fit(data.X)
    assert fit.n_components_ > 5 * data.k and fit.cluster_tree_.clarity.is_monotonic_increasing
    assert adjusted_rand_score(data.labels, fit.with_clusters(data.k).predict_cluster(data.X)) > 0.95


def test_columns_that_hardly_vary_do_not_spoil_a_blend():
    X, y = load_digits(return_X_y=True)
    assert adjusted_rand_score(y, SpadesMixture(covariance_type="blended").fit(X).predict_cluster(X)) > 0.5


@pytest.mark.parametrize("seed", range(3, 6))
def test_a_lattice_is_not_tiled_by_a_few_wide_components(seed):
    fit = SpadesMixture().fit(shapes.lattice(seed).X)
    assert fit.n_components_ == fit.n_clusters_ == 15


@pytest.mark.parametrize("seed", [11725, 11726, 11731])
def test_groups_in_two_columns_do_not_drown_in_the_noise_of_many(seed):
    data = messy.case("idle", 2, 5, 4000, seed)
    assert adjusted_rand_score(data.labels, SpadesMixture().fit(data.X).predict(data.X)) > 0.85
