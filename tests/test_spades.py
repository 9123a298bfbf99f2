import io
import math

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from sklearn.exceptions import NotFittedError
from torch.utils.data import DataLoader

from spades_torch import GaussianDictionary, Spades
from spades_torch.tuning.bisection import Bisection
from spades_torch.tuning.cross_validation import cross_validate


def paper(k, spacing, atoms, n, seed, unit=1.0):
    """Section 6.3.1: the first k of the Gaussians N(spacing × j, 1), with equal weights."""
    r = np.random.default_rng(seed)
    X = spacing * (1 + r.integers(k, size=n)) + r.normal(size=n)
    return GaussianDictionary(unit * spacing * np.arange(1.0, atoms + 1), unit), unit * X


def test_auto_finds_the_support_among_600_atoms_in_any_units():
    hits = 0
    for seed in range(20):
        supports = [
            Spades(D).fit(X).support_.tolist() for D, X in (paper(5, 5, 600, 100, seed, u) for u in (1, 1e-3, 1e3))
        ]
        assert supports[0] == supports[1] == supports[2]
        hits += supports[0] == [0, 1, 2, 3, 4]
    assert hits >= 19


@pytest.mark.parametrize("n", [400, 40_000])
def test_auto_weights_maximise_the_likelihood(n):
    """Beyond the sample, they are within one standard error of that."""
    dictionary, X = paper(2, 2, 10, n, 0)
    fit, values = Spades(dictionary).fit(X), stats.norm.pdf(X[:, None], [2, 4])
    best = optimize.minimize_scalar(lambda w: -np.log(values @ [w, 1 - w]).sum(), bounds=(0, 1)).x
    np.testing.assert_allclose(fit.weights_, [best, 1 - best] + [0] * 8, atol=2e-4 if n < 32768 else 0.5 / n**0.5)
    np.testing.assert_allclose(fit(X), values @ fit.weights_[:2].numpy())


@pytest.mark.parametrize("solver", ["coordinate", "proximal", "homotopy"])
def test_a_numeric_penalty_is_on_the_unit_norm_scale(solver):
    dictionary, X = GaussianDictionary([0.0, 100], [1, 3]), np.r_[np.linspace(-1, 1, 30), np.linspace(98, 102, 20)]
    norms, b = (4 * np.pi * np.array([1, 9])) ** -0.25, stats.norm.pdf(X[:, None], [0, 100], [1, 3]).mean(0)
    np.testing.assert_allclose(
        Spades(dictionary, 0.05, refit=False, solver=solver).fit(X).weights_, (b / norms - 0.05) / norms
    )
    np.testing.assert_allclose(Spades(dictionary, 0.05, solver=solver).fit(X).weights_, b / norms**2)
    assert Spades(dictionary, torch.tensor([9.0, 0.0]), solver=solver).fit(X).support_.tolist() == [1]


def test_the_papers_penalties_follow_its_formulas():
    dictionary, X = paper(2, 4, 10, 20_000, 0)
    f, L = stats.norm.pdf(X[:, None], 4 * np.arange(1, 11)) * (4 * np.pi) ** 0.25, np.pi**-0.25
    r = math.sqrt(math.log(10 / 0.05) / 20_000)
    expected = {
        "hoeffding": 4 * L * r,
        "bernstein": 8**0.5 * f.std(0) * r + 8 / 3 * L * r**2,
        "empirical": 8**0.5 * np.sqrt(2 * (f**2).mean(0) + 2 * L**2 * r**2) * r + 8 / 3 * L * r**2,
        "selection": 4 * L * math.sqrt(math.log(200 / 0.1) / 20_000),
    }
    for name, omega in expected.items():
        fit = Spades(dictionary, name, delta=0.1).fit(X)
        np.testing.assert_allclose(fit.omega_, omega, rtol=1e-9)
        assert fit.support_.tolist() == [0, 1]


def test_cv_recovers_two_components_and_shrinks_them_as_the_paper_does():
    fits = [
        Spades(D, "cv", refit=False, nonnegative=False).fit(X) for D, X in (paper(2, 4, 200, 100, s) for s in range(8))
    ]
    assert all(fit.support_.tolist() == [0, 1] for fit in fits)
    assert 0.35 < np.median([fit.weights_.sum() for fit in fits]) < 0.65


def test_cv_depends_on_units_and_says_so():
    dictionary, X = paper(2, 4, 30, 100, 0, unit=10)
    with pytest.warns(UserWarning, match="depends on the data's units"):
        assert not len(Spades(dictionary, "cv").fit(X).support_)


def test_cv_criterion_agrees_with_refits_on_each_fold():
    dictionary, X = paper(3, 3, 20, 300, 1)
    objective, parts = Spades(dictionary, 0.1, nonnegative=False).fit(X)._objective(), np.split(X, 5)
    folds, G = [dictionary.statistics(part) for part in parts], dictionary.gram().numpy()
    point, criterion = cross_validate(objective, folds)
    losses = []
    for j, part in enumerate(parts):
        b, test = (
            dictionary(np.concatenate(parts[:j] + parts[j + 1 :])).mean(0).numpy(),
            dictionary(part).mean(0).numpy(),
        )
        weights = np.linalg.solve(G[:3, :3], b[:3])
        losses.append(weights @ G[:3, :3] @ weights - 2 * test[:3] @ weights)
    assert criterion[3] == pytest.approx(np.mean(losses) + 1.5 * math.log(300) / 300)
    assert point.size == criterion.argmin()


def test_cv_evaluates_each_row_once_in_any_order():
    class Counting(GaussianDictionary):
        seen = 0

        def _sums(self, rows, weights):
            self.seen += len(rows)
            return super()._sums(rows, weights)

    X, dictionary = paper(2, 4, 5, 200, 0)[1], Counting([4.0, 8, 12])
    fit = Spades(dictionary, "cv").fit(X)
    assert dictionary.seen == 200
    torch.testing.assert_close(Spades(dictionary, "cv").fit(DataLoader(np.sort(X), 7)).omega_, fit.omega_)


def test_bisection_meets_the_supports_of_the_exact_path():
    dictionary, X = paper(6, 3, 6, 500, 2)
    fit = Spades(dictionary, 0.1).fit(X)
    path, found = fit.path(), Bisection(fit._objective(), fit._b).all_sizes()
    assert sorted(found) == path.sizes.tolist() == list(range(7))
    for size, point in found.items():
        assert torch.equal(point.weights != 0, path.at_size(size) != 0)


@pytest.mark.parametrize("refit", [False, True])
def test_n_components_and_auto_give_their_sizes(refit):
    dictionary, X = paper(5, 5, 50, 500, 0)
    assert [len(Spades(dictionary, n_components=k, refit=refit).fit(X).support_) for k in (1, 3, 5)] == [1, 3, 5]
    assert Spades(dictionary, refit=refit).fit(X).support_.tolist() == [0, 1, 2, 3, 4]
    with pytest.raises(ValueError, match=r"51.*50 atoms"):
        Spades(dictionary, n_components=51).fit(X)


@pytest.mark.parametrize("penalty", ["auto", 0.02, "bernstein"])
def test_one_equal_and_far_atoms(B, penalty):
    assert Spades(GaussianDictionary([3.0]), penalty).fit(B).support_.tolist() == [0]
    weights = Spades(GaussianDictionary([-3.0, 3, 3, 1e4]), penalty).fit(B).weights_
    assert weights[3] == 0
    np.testing.assert_allclose([weights[0], weights[1] + weights[2]], 0.5, atol=0.05)


@pytest.mark.parametrize("penalty", ["auto", 0.02, "empirical"])
def test_whole_weights_are_repeated_rows(B, penalty):
    w, dictionary = np.random.default_rng(0).integers(0, 4, 600), GaussianDictionary(np.arange(-6.0, 7))
    weighted, repeated = Spades(dictionary, penalty).fit(B, w), Spades(dictionary, penalty).fit(B.repeat(w, 0))
    torch.testing.assert_close(weighted.weights_, repeated.weights_)


@pytest.mark.parametrize("options", [{"penalty": 0.02}, {}, {"n_components": 3}])
def test_a_large_dictionary_needs_no_dense_gram_matrix(options):
    dictionary, X = paper(3, 5, 100_000, 600, 0)
    assert Spades(dictionary, **options).fit(X).support_.tolist() == [0, 1, 2]


def test_state_dict_restores_a_fit_and_to_mixture_keeps_its_density(B):
    fit, file = Spades(GaussianDictionary(np.arange(-6.0, 7, 3))).fit(B), io.BytesIO()
    torch.save(fit.state_dict(), file)
    fresh = Spades(GaussianDictionary(np.zeros(5)))
    with pytest.raises(NotFittedError):
        fresh(B)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    torch.testing.assert_close(fresh(B), fit(B))
    np.testing.assert_allclose(fit.to_mixture().score_samples(B), fit.pdf(B).log())


@pytest.mark.parametrize(
    "options", [{"penalty": "lasso"}, {"penalty": -1}, {"solver": "x"}, {"delta": 2}, {"n_components": 0}]
)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Spades(GaussianDictionary([0.0]), **options)
