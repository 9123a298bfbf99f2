import math

import numpy as np
import pytest

from spades_torch import GaussianDictionary, Spades, WaveletDictionary

MEANS = 5.0 * np.arange(1, 21)


def sample(n, seed):
    r = np.random.default_rng(seed)
    return r.choice(MEANS[:2], n) + r.normal(size=n)


def test_diagnosis_agrees_with_the_formulas_for_equal_gaussians():
    found = Spades(GaussianDictionary(MEANS)).fit(sample(200, 0)).diagnose()
    correlations = np.exp(-((MEANS[:, None] - MEANS) ** 2) / 4)
    assert found.max_coherence == pytest.approx(math.exp(-25 / 4))
    assert found.cumulative_coherence == pytest.approx(np.triu(correlations, 1)[:2].sum())
    assert pytest.approx((4 * np.pi**-0.25, np.pi**0.25 / 4)) == (found.F, found.G)
    assert found.least_eigenvalue == pytest.approx(np.linalg.eigvalsh(correlations)[0])
    assert found.sparsity_index == 19 + 18
    assert (found.separation, found.separation_needed) == pytest.approx((5, math.sqrt(4 * math.log(32))))
    assert found.condition_a and not found.condition_b and found.oracle_theorems == [1, 2, 3]
    r = found.least_weight / (4 * (math.sqrt(2) + 1) * np.pi**-0.25)
    assert found.n_for_condition_b == math.ceil(math.log(2 * 400 / 0.05) / r**2)
    assert "would not cover" in str(found) and f"{found.n_for_condition_b:,}" in str(found)


def test_close_atoms_fail_condition_a_and_wavelets_pass_it():
    assert not Spades(GaussianDictionary(np.arange(15.0))).fit(sample(300, 0)).diagnose().condition_a
    found = Spades(WaveletDictionary(interval=(0, 15))).fit(sample(300, 0)).diagnose()
    assert (found.max_coherence, found.sparsity_index, found.least_eigenvalue, found.separation) == (0, 0, 1, None)


@pytest.mark.parametrize("penalty", ["hoeffding", "bernstein", "empirical"])
def test_theorem_1_bounds_the_error(penalty):
    dictionary, n, alpha = GaussianDictionary(MEANS), 5000, 2
    G, norms, truth = dictionary.gram().numpy(), dictionary.norms().numpy(), np.r_[0.5, 0.5, np.zeros(18)]
    r = math.sqrt(math.log(2 * 20 / 0.05) / n)
    for seed in range(20):
        fit = Spades(dictionary, penalty, refit=False, nonnegative=False).fit(sample(n, seed))
        error, omega = fit.weights_.numpy() - truth, fit.omega_.numpy()
        F = omega[:2].max() / r
        assert 16 * F * (r / omega.min()) * math.exp(-25 / 4) * 2 <= 1 or penalty != "hoeffding"
        left = error @ G @ error + alpha / (2 * (alpha - 1)) * omega @ np.abs(error * norms)
        assert 0 < left <= 8 * alpha**2 / (alpha - 1) * F**2 * r**2 * 2


def test_theorem_5_recovers_the_support_where_its_conditions_hold():
    dictionary = GaussianDictionary(MEANS)
    for seed in range(20):
        X = sample(9000, seed)
        assert Spades(dictionary, "selection", refit=False, nonnegative=False).fit(X).support_.tolist() == [0, 1]
    found = Spades(dictionary, "selection").fit(X).diagnose()
    assert found.condition_a and found.condition_b and "would cover" in str(found)
