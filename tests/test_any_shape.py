"""Gaussian mixtures whose groups differ in orientation or scale, or whose columns are whitened."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from experiments import zoo
from spades_torch import SpadesMixture


def rotation(r, d):
    return np.linalg.qr(r.normal(size=(d, d)))[0]


def test_the_zoo_is_as_good_as_em_from_the_true_groups():
    animals = [zoo.case(7, kind, 12) for kind in zoo.KINDS]
    assert sum(zoo.judge_for(animal)(SpadesMixture().fit(animal.X)) for animal in animals) >= len(animals) - 1


def test_groups_with_one_mean_and_plenty_of_rows_are_full():
    r = np.random.default_rng(0)
    X = np.concatenate([r.normal(size=(2000, 16)) * np.arange(1, 17) ** -0.5 @ rotation(r, 16) for _ in range(4)])
    fit = SpadesMixture().fit(X)
    assert (fit.n_components_, fit.covariance_type_) == (4, "full")
    assert fit.bic(X) < SpadesMixture(covariance_type="blended").fit(X).bic(X) + 10


def test_whitening_hides_no_groups():
    r = np.random.default_rng(0)
    y = r.integers(4, size=3000)
    X = 1.5 * r.normal(size=(4, 64))[y] + r.normal(size=(3000, 64))
    X = np.linalg.svd(X - X.mean(0), full_matrices=False)[0] * 3000**0.5 @ rotation(r, 64)
    fit = SpadesMixture().fit(X)
    assert fit.n_components_ == 4 and adjusted_rand_score(y, fit.predict(X)) > 0.99
    within = np.cov((X - fit.means_[fit.predict(X)]).T)
    np.testing.assert_allclose(np.linalg.eigvalsh(fit.covariances_[0])[:3], np.linalg.eigvalsh(within)[:3], rtol=0.2)


def test_far_groups_can_each_hold_several_shapes():
    r, y = np.random.default_rng(0), np.arange(3200) % 4
    roots = np.array([np.arange(1, 21)[:, None] ** -0.7 * rotation(r, 20) for _ in range(3)])
    roots = np.r_[roots, 3 * roots[2:]]  # two orientations in one place, and two scales in another
    X = 30 * (y[:, None] // 2) + (r.normal(size=(3200, 1, 20)) @ roots[y])[:, 0]
    assert adjusted_rand_score(y, SpadesMixture().fit(X).predict(X)) > 0.9


@pytest.mark.parametrize("fall", [0.5, 1])
def test_a_few_rows_of_one_gaussian_are_not_sliced(fall):
    r = np.random.default_rng(1)
    tables = (r.normal(size=(24, 384)) * np.arange(1, 385) ** -float(fall) @ rotation(r, 384) for _ in range(5))
    assert {SpadesMixture().fit(X).n_components_ for X in tables} == {1}


def test_three_rows_are_enough_for_a_clear_group():
    r, y = np.random.default_rng(0), np.arange(6) % 2
    X = r.normal(size=(2, 192))[y] + 0.5 * r.normal(size=(6, 192))
    assert adjusted_rand_score(y, SpadesMixture().fit(X).predict_cluster(X)) == 1


def test_groups_in_a_few_of_many_columns_show_beside_a_common_factor():
    r, y = np.random.default_rng(0), np.arange(900) % 3
    X = r.normal(size=(900, 200)) + 7 * np.eye(3, 200)[y] + 0.7 * r.normal(size=(900, 1))
    assert adjusted_rand_score(y, SpadesMixture().fit(X).predict(X)) > 0.99
