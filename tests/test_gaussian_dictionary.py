import numpy as np
import pytest
import torch
from scipy import integrate, stats
from scipy.spatial.distance import cdist, pdist
from torch.utils.data import DataLoader

from spades_torch import GaussianDictionary


def make(kind, d, size=5, seed=0):
    r = np.random.default_rng(seed)
    means, roots = r.normal(size=(size, d)), r.normal(size=(size, d, d)) / np.sqrt(d)
    if kind == "full":
        return GaussianDictionary(means, covariances=roots @ roots.transpose(0, 2, 1) + 0.4 * np.eye(d))
    return GaussianDictionary(means, r.uniform(0.6, 1.5, size if kind == "spherical" else (size, d)))


def naive(dictionary, X):
    parts = zip(dictionary.means.numpy(), dictionary.covariances.numpy())
    return np.stack([stats.multivariate_normal(mean, covariance).pdf(X) for mean, covariance in parts], 1)


KINDS = ["spherical", "diag", "full"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("d", [1, 2])
def test_gram_and_norms_agree_with_quadrature(kind, d):
    dictionary, axis = make(kind, d), np.linspace(-14, 14, 281)
    values = naive(dictionary, np.stack(np.meshgrid(*[axis] * d), -1).reshape(-1, d))
    products = (values[:, :, None] * values[:, None]).reshape(*[281] * d, 5, 5)
    for _ in range(d):
        products = integrate.trapezoid(products, axis, axis=0)
    np.testing.assert_allclose(dictionary.gram(), products, rtol=1e-9)
    np.testing.assert_allclose(dictionary.norms() ** 2, products.diagonal(), rtol=1e-9)
    np.testing.assert_allclose(dictionary.sup_norms(), naive(dictionary, dictionary.means).diagonal())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("d", "n"), [(1, 2), (2, 1100), (7, 300), (60, 50)])
def test_values_and_weighted_statistics_agree_with_scipy(kind, d, n):
    r, dictionary = np.random.default_rng(1), make(kind, d)
    X, w = r.normal(size=(n, d)), r.uniform(size=n)
    values, statistics = naive(dictionary, X), dictionary.statistics(X, w)
    np.testing.assert_allclose(dictionary(X), values, rtol=1e-9)
    np.testing.assert_allclose(statistics.mean, np.average(values, 0, w), rtol=1e-9)
    np.testing.assert_allclose(statistics.mean_square, np.average(values**2, 0, w), rtol=1e-9)
    assert statistics.n == pytest.approx(w.sum() ** 2 / (w @ w))


def test_single_precision_survives_a_large_offset(B):
    X, means = (B + 1e4).astype("float32"), np.float32([9997, 10003])
    single = GaussianDictionary(means, 1.0).statistics(X)
    np.testing.assert_allclose(
        single.mean, GaussianDictionary(means.astype(float)).statistics(X.astype(float)).mean, rtol=1e-5
    )


@pytest.mark.parametrize("size", [600, 599, 7])
def test_statistics_add_over_batches(B, size):
    dictionary, X = make("diag", 1), np.sort(B, 0)
    whole = dictionary.statistics(B)
    for parts in (
        sum(dictionary.statistics(X[i : i + size]) for i in range(0, 600, size)),
        dictionary.statistics(DataLoader(X, size)),
    ):
        np.testing.assert_allclose(parts.mean, whole.mean, rtol=1e-12)
        np.testing.assert_allclose(parts.mean_square, whole.mean_square, rtol=1e-12)
        assert parts.n == 600


def test_values_have_gradients():
    assert torch.autograd.gradcheck(make("full", 2), torch.randn(3, 2, dtype=torch.float64, requires_grad=True))


def test_grid_is_locations_by_scales():
    grid = GaussianDictionary.grid([0.0, 1, 2], [0.5, 2])
    assert grid.means[:, 0].tolist() == [0, 0, 1, 1, 2, 2]
    assert grid.covariances.flatten().tolist() == [0.25, 4] * 3
    box = GaussianDictionary.grid([[0.0, 10], [1, 30], [0.2, 11]], points=3)
    assert box.means.tolist() == [[x, y] for x in (0, 0.5, 1) for y in (10, 20, 30)]
    with pytest.raises(ValueError, match="limit is 5,000,000"):
        GaussianDictionary.grid(np.eye(10), points=30)


def test_packing_is_separated_and_covers(blobs):
    centres = GaussianDictionary.packing(blobs.X, 1.5).means.numpy()
    assert pdist(centres).min() >= 1.5 > cdist(blobs.X, centres).min(1).max()


def test_multiscale_has_an_atom_near_each_component(blobs):
    truth = [blobs.X[blobs.labels == j].mean(0) for j in range(4)]
    assert cdist(truth, GaussianDictionary.multiscale(blobs.X).means).min(1).max() < 0.2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"means": []}, "at least one atom"),
        ({"means": [0, np.nan]}, "NaN"),
        ({"means": [0, 1], "scales": -1}, "positive"),
        ({"means": [0, 1], "scales": [1, 1, 1]}, "scales must be"),
        ({"means": [[0, 0]], "covariances": [[[1, 2], [2, 1]]]}, "positive definite"),
        ({"means": [0], "scales": 1, "covariances": [[[1]]]}, "not both"),
    ],
)
def test_bad_atoms_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        GaussianDictionary(**arguments)


def test_a_huge_dense_gram_matrix_is_refused():
    with pytest.raises(ValueError, match="80 GB"):
        GaussianDictionary(np.arange(100_000)).gram()
