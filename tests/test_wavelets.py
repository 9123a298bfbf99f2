import numpy as np
import pytest
import pywt
import torch
from scipy import stats
from torch.utils.data import DataLoader

from spades_torch import Spades, WaveletDictionary

MIDDLES = (np.arange(2**15) + 0.5) / 2**15
families = pytest.mark.parametrize("name", ["haar", "db2", "db4", "sym8"])


@families
def test_atoms_are_orthonormal_and_bounded_by_quadrature(name):
    dictionary = WaveletDictionary(name, 4, (-2, 5))
    values = dictionary(-2 + 7 * MIDDLES)
    np.testing.assert_allclose(7 * values.T @ values / len(MIDDLES), dictionary.gram(), atol=1e-4)
    np.testing.assert_allclose(values.abs().amax(0), dictionary.sup_norms(), rtol=0.02)
    assert not dictionary([-2.1, 5.1]).any()


@pytest.mark.parametrize("name", ["db3", "sym5"])
def test_shapes_agree_with_pywavelets(name):
    _, mother, x = pywt.Wavelet(name).wavefun(14)
    np.testing.assert_allclose(WaveletDictionary(name, 4)(x[::16] / 16)[:, 16] / 4, mother[::16], atol=5e-3)


@families
def test_spades_is_soft_thresholding(name):
    X, dictionary = np.r_[np.random.default_rng(0).beta(2, 5, 500), 0, 1], WaveletDictionary(name, 5)
    values = dictionary(X)
    b = values.mean(0)
    fit = Spades(dictionary, 0.07, refit=False).fit(X)
    torch.testing.assert_close(fit.weights_, b.sign() * (b.abs() - 0.07).clamp(min=0), rtol=0, atol=1e-13)
    torch.testing.assert_close(dictionary.statistics(X).mean_square, values.square().mean(0))
    torch.testing.assert_close(fit(X), values @ fit.weights_)
    assert set(fit.path().at_size(5).nonzero()[:, 0].tolist()) == set(b.abs().topk(5).indices.tolist())


def test_jumps_cost_a_tenth_of_a_kernel_estimates_error():
    edges, heights = np.array([0, 0.13, 0.42, 0.58, 1]), np.array([0.4, 2.2, 0.15, 0.68])
    law = stats.rv_histogram((heights, edges), density=True)
    X, x = law.rvs(size=20_000, random_state=0), MIDDLES[8::16]
    ours, kernel = Spades(WaveletDictionary()).fit(X)(x).numpy(), stats.gaussian_kde(X)(x)
    assert np.mean((ours - law.pdf(x)) ** 2) < 0.1 * np.mean((kernel - law.pdf(x)) ** 2)


@families
def test_pdf_is_a_proper_density_in_any_units(name):
    X = np.random.default_rng(1).uniform(0.31, 0.47, 3000)
    fit, scaled = (
        Spades(WaveletDictionary(name)).fit(X),
        Spades(WaveletDictionary(name, interval=(0, 1e3))).fit(1e3 * X),
    )
    assert fit.pdf(MIDDLES).min() >= 0 and fit.pdf([-0.1]) == 0
    assert fit.pdf(MIDDLES).mean() == pytest.approx(1, abs=1e-4)
    np.testing.assert_allclose(1e3 * scaled.pdf(1e3 * MIDDLES), fit.pdf(MIDDLES), atol=1e-6)


def test_the_level_follows_n_also_in_a_stream():
    fit, r = Spades(WaveletDictionary()), np.random.default_rng(0)
    assert [len(fit.fit(DataLoader(r.uniform(size=n), 999)).weights_) for n in (100, 20_000)] == [16, 2048]


def test_cv_on_thousands_of_atoms_finds_the_one_step():
    X = np.random.default_rng(0).uniform(0, 0.5, 5000)
    assert Spades(WaveletDictionary(level=12), "cv").fit(X).support_.tolist() == [0, 1]


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="interval="):
        Spades(WaveletDictionary()).fit([0.5, 1.5])
    with pytest.raises(ValueError, match=r"bior2\.2"):
        WaveletDictionary("bior2.2")
    with pytest.raises(ValueError, match="limit is level 22"):
        WaveletDictionary(level=40)


@pytest.mark.parametrize("name", ["haar", "db2", "db4", "sym8"])
def test_reflected_wavelets_let_the_ends_differ(name):
    X = 2 + 3 * np.random.default_rng(0).beta(1, 3, 5000)
    found = Spades(WaveletDictionary(name, interval=(2, 5), boundary="reflect")).fit(X)
    low, high = 3 * found.pdf([2.003, 4.997])
    assert low == pytest.approx(3, rel=0.15) and high < 0.1
    assert 3 * found.pdf(2 + 3 * (np.arange(2**15) + 0.5) / 2**15).mean() == pytest.approx(1, abs=1e-3)


def test_reflected_atoms_are_the_mean_of_a_wavelet_and_its_image():
    x = (np.arange(2**16) + 0.5) / 2**16
    reflected, doubled = WaveletDictionary("db3", 3, boundary="reflect"), WaveletDictionary("db3", 4)
    values = (doubled(x / 2) + doubled(1 - x / 2)) / 2
    torch.testing.assert_close(reflected(x), values)
    torch.testing.assert_close(reflected.gram(), values.T @ values / len(x))
    torch.testing.assert_close(reflected.norms() ** 2, values.square().mean(0))
    torch.testing.assert_close(reflected.statistics(x[:5000]).mean_square, values[:5000].square().mean(0))
    assert reflected.level == 3 and (values.abs().amax(0) <= reflected.sup_norms() * 1.0001).all()
