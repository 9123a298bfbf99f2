"""The torch paths agree with the kernels, and keep to their input's device.

With `meta` as the default device, any tensor made without its input's device has no data and fails.
"""

from contextlib import contextmanager

import numpy as np
import pytest
import torch
from scipy import stats

from spades_torch import DensityDictionary, GaussianDictionary, Spades, SpadesMixture, WaveletDictionary
from spades_torch.compiled import jit

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@pytest.fixture
def torch_only(monkeypatch):
    """No kernels, a `meta` default, and an error if anything as long as the data goes to NumPy."""

    @contextmanager
    def enter(rows):
        to_numpy = torch.Tensor.numpy

        def guarded(tensor, **options):
            assert tensor.numel() < rows or max(tensor.shape) < rows / 2, "data were pulled to the host"
            return to_numpy(tensor, **options)

        with monkeypatch.context() as patch, torch.device("meta"):
            patch.setattr(jit, "has_kernels", lambda tensor: False)
            patch.setattr(torch.Tensor, "numpy", guarded)
            yield

    return enter


def spades_cases(X):
    unit = (X[:, :1] - X[:, 0].min()) / (X[:, 0].max() - X[:, 0].min())
    for options in ({}, {"penalty": 0.01}, {"penalty": "bernstein"}, {"n_components": 3}, {"refit": False}):
        yield Spades(GaussianDictionary.packing(X, 2.0, 1.0), solver="proximal", **options), X
    yield Spades(GaussianDictionary.grid(unit, 0.2, points=3), "cv", solver="proximal", folds=3), unit
    yield Spades(GaussianDictionary.multiscale(X), solver="proximal"), X
    yield Spades(WaveletDictionary("db2")), unit


def outputs(X):
    fits = ((spades.fit(rows), rows) for spades, rows in spades_cases(X))
    return [(s.weights_, s(rows), s.pdf(rows), s.path(4).weights, s.diagnose().max_coherence) for s, rows in fits]


def test_spades_on_the_torch_path(blobs, torch_only):
    X = torch.tensor(blobs.X)
    expected = outputs(X)
    with torch_only(len(X)):
        found = outputs(X)
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    "options", [{}, {"covariance_type": "tied", "n_components": 5}, {"sample_size": 200}, {"criterion": "icl"}]
)
def test_mixtures_on_the_torch_path(blobs, torch_only, options):
    X = torch.tensor(np.c_[blobs.X, blobs.X[:, 0] + 1])
    expected = SpadesMixture(**options).fit(X)
    with torch_only(len(X)):
        found = SpadesMixture(**options).fit(X)
        density, labels = found._model.log_density(X), found._model.cluster_labels(X)
    np.testing.assert_allclose(found.means_, expected.means_, atol=1e-6)
    np.testing.assert_allclose(density, expected.score_samples(X), atol=1e-5)
    np.testing.assert_array_equal(labels, expected.predict_cluster(X))


@pytest.mark.filterwarnings("ignore::spades_torch.notices.PileWarning")
def test_censored_rows_on_the_torch_path(torch_only):
    r = np.random.default_rng(0)
    X = np.r_[r.normal(size=(500, 3)) + r.normal(size=(500, 1)), r.normal(7, size=(500, 3))].clip(0)
    X = torch.tensor(np.where(r.random(X.shape) < 0.05, np.nan, X))
    expected = SpadesMixture().fit(X)
    with torch_only(len(X)):
        found = SpadesMixture().fit(X)
        labels = found._model.cluster_labels(X)
    assert found._model.memory.guided
    np.testing.assert_allclose(found.covariances_, expected.covariances_, atol=1e-5)
    np.testing.assert_array_equal(labels, expected.predict_cluster(X))


@pytest.mark.parametrize(("d", "gaps"), [(14, 0.1), (60, 0)])
def test_blends_on_the_torch_path(torch_only, d, gaps):
    r, y = np.random.default_rng(0), np.arange(500) % 5
    X = (3 * r.normal(size=(5, d))[y] + r.standard_t(5, (500, 1)) * r.normal(size=(500, d))) @ r.normal(size=(d, d))
    X = torch.tensor(np.where(r.random(X.shape) < gaps, np.nan, X))
    expected = SpadesMixture(covariance_type="blended").fit(X)
    with torch_only(X.numel()):  # a blend's parameters outnumber the rows
        found = SpadesMixture(covariance_type="blended").fit(X)
        density, labels = found._model.log_density(X), found._model.cluster_labels(X)
    np.testing.assert_allclose(density, expected.score_samples(X), atol=1e-2)
    np.testing.assert_array_equal(labels, expected.predict_cluster(X))


def test_torch_and_gaussian_members_on_the_torch_path(B, torch_only):
    dictionary = DensityDictionary(
        [torch.distributions.Laplace(3.0, 1.0), stats.gaussian_kde(B[:100, 0]), stats.norm(3)]
    )
    expected = Spades(dictionary).fit(B).weights_
    with torch_only(len(B)):
        found = Spades(dictionary, solver="proximal").fit(torch.from_numpy(B)).weights_
    torch.testing.assert_close(found, expected)


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a CUDA device")
def test_asking_for_a_missing_gpu_is_a_clear_error(B):
    with pytest.raises(RuntimeError, match="no CUDA device"):
        SpadesMixture(device="cuda").fit(B)


@needs_cuda
def test_spades_on_cuda(blobs):
    X = torch.tensor(blobs.X)
    found = outputs(X.cuda())
    assert all(part.is_cuda for result in found for part in result[:4])
    torch.testing.assert_close(found, outputs(X), rtol=1e-5, atol=1e-7, check_device=False)


@needs_cuda
@pytest.mark.parametrize("sample_size", [200, 32768])
def test_mixtures_on_cuda(blobs, sample_size):
    found = SpadesMixture(device="cuda", sample_size=sample_size).fit(blobs.X)
    np.testing.assert_allclose(found.means_, SpadesMixture(sample_size=sample_size).fit(blobs.X).means_, atol=1e-4)
    assert found.to_torch().sample().is_cuda
