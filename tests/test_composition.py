import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.utils.data import DataLoader

from spades_torch import DensityDictionary, GaussianDictionary, Spades, SpadesMixture, WaveletDictionary

CENTRES = np.array([[0, 0, 0], [7, 0, 0], [14, 0, 7], [21, 7, 0], [4, 6, 3]])  # the last is never fitted


def rows(counts, seed=0):
    labels = np.repeat(np.arange(len(counts)), counts)
    return CENTRES[labels] + np.random.default_rng(seed).normal(size=(len(labels), 3))


@pytest.fixture(scope="module")
def fit():
    return SpadesMixture().fit(rows([1000] * 4, 99))


@pytest.mark.parametrize("d", [1, 2, 10, 60])
@pytest.mark.parametrize("unit", [1e-4, 1, 1e5])
def test_the_partial_penalty_leaves_strangers_unexplained_in_any_units(d, unit):
    rng = np.random.default_rng(d)
    means = (8 + 0.1 * d) * np.arange(6)[:, None] * stats.special_ortho_group.rvs(max(d, 2), random_state=0)[0, :d]
    means = means * (8 + 0.1 * d) / np.linalg.norm(means[1])
    X = means[np.repeat([0, 3, 5], [1500, 900, 600])] + rng.normal(size=(3000, d))
    found = Spades(GaussianDictionary(unit * means[:5], unit), "partial").fit(unit * X)
    assert found.support_.tolist() == [0, 3]
    np.testing.assert_allclose(found.weights_[[0, 3]], [0.5, 0.3], atol=0.03)
    assert found.path(2).weights[-1].nonzero().flatten().tolist() == [0, 3] and str(found.diagnose())


def test_the_partial_penalty_takes_any_densities_and_only_those():
    X = np.r_[stats.laplace.rvs(0, size=1400, random_state=0), np.full(600, 50)]
    found = Spades(DensityDictionary([stats.laplace(), stats.laplace(9)]), "partial").fit(X)
    np.testing.assert_allclose(found.weights_, [0.7, 0], atol=0.04)
    with pytest.raises(ValueError, match="probability densities"):
        Spades(WaveletDictionary(), "partial")


@pytest.mark.parametrize("strangers", [0, 450])
@pytest.mark.parametrize("hidden", [0, 0.15])
def test_absent_clusters_get_exactly_zero(fit, strangers, hidden):
    X = rows([700, 0, 300, 50, strangers])
    found = fit.composition(np.where(np.random.default_rng(0).random(X.shape) < hidden, np.nan, X))
    assert (found.shares > 0).tolist() == (found.errors > 0).tolist() == [True, False, True, True]
    np.testing.assert_allclose(
        [*found.shares, found.unexplained], np.array([700, 0, 300, 50, strangers]) / len(X), atol=0.01 + hidden / 3
    )


def test_standard_errors_are_the_spread_between_samples(fit):
    counts = np.random.default_rng(0).multinomial(600, [0.5, 0, 0.2, 0.1, 0.2], 300)
    X = np.concatenate([rows(own, seed) for seed, own in enumerate(counts)])
    found = fit.composition(X, groups=np.arange(300).repeat(600))
    np.testing.assert_allclose(found.errors.mean(0), found.shares.std(0), rtol=0.15, atol=1e-3)


def test_groups_weights_and_streams_agree(fit):
    first, second = rows([300, 200]), rows([0, 100, 300, 0, 100])
    X, names = np.r_[first, second], ["b"] * 500 + ["a"] * 500
    together = fit.composition(DataLoader(X, 77, shuffle=True), groups=names)
    np.testing.assert_allclose(together.shares, [fit.composition(second).shares, fit.composition(first).shares])
    frame = together.to_frame()
    assert frame.index.tolist() == ["a", "b"] and frame.unexplained["a"] == pytest.approx(0.2, abs=0.02)

    weights = np.arange(1000) % 3
    weighted, repeated = fit.composition(torch.tensor(X), weights), fit.composition(X.repeat(weights, 0))
    pd.testing.assert_frame_equal(weighted.to_frame(), repeated.to_frame())


def test_components_within_a_cluster(fit):
    joined, X = fit.with_clusters(1), rows([300, 0, 0, 100])
    np.testing.assert_allclose(joined.composition(X, level="component").shares, [0.75, 0, 0, 0.25], atol=0.01)


def test_nothing_known(fit):
    found = fit.composition(rows([200]) + 1000)
    assert not found.shares.any() and found.unexplained == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [1] * 9}, "9 entries"),
        ({"groups": [1] * 11}, "11 entries"),
        ({"groups": [1] * 9 + [None]}, "row 9"),
        ({"level": "x"}, "level"),
    ],
)
def test_mistakes_are_named(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.composition(rows([10]), **options)
