import numpy as np
import pytest
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, lars_path_gram

from spades_torch import GaussianDictionary
from spades_torch.solvers import SOLVERS
from spades_torch.solvers.gram import DenseGram, LazyGram
from spades_torch.solvers.homotopy import breakpoints

solvers = pytest.mark.parametrize("solve", SOLVERS.values(), ids=list(SOLVERS))
signs = pytest.mark.parametrize("nonnegative", [False, True])


def regression(seed, n=60, size=90):
    """With G = AᵀA/n and b = Aᵀy/n, SPADES is twice the Lasso's objective."""
    r = np.random.default_rng(seed)
    A = r.normal(size=(n, size)) + 0.7 * r.normal(size=(n, 1))
    y = A[:, :6] @ r.normal(size=6) + r.normal(size=n)
    return A, y, torch.tensor(A.T @ A / n), torch.tensor(A.T @ y / n)


def violation(G, b, omega, weights, nonnegative):
    residual = b - G @ weights
    idle = ((residual if nonnegative else residual.abs()) - omega).clamp(min=0)
    return float(torch.where(weights != 0, (residual - omega * weights.sign()).abs(), idle).max())


@solvers
@signs
@pytest.mark.parametrize("seed", range(3))
def test_weighted_solutions_agree_with_scikit_learn(solve, nonnegative, seed):
    A, y, G, b = regression(seed)
    omega = np.random.default_rng(seed).uniform(0.05, 0.3, 90)
    lasso = Lasso(1, fit_intercept=False, positive=nonnegative, tol=1e-14, max_iter=10**6).fit(A / omega, y)
    solution = solve(G, b, torch.tensor(omega), nonnegative=nonnegative)
    assert solution.converged
    np.testing.assert_allclose(solution.weights, lasso.coef_ / omega, atol=1e-7)
    np.testing.assert_array_equal(solution.weights != 0, lasso.coef_ != 0)


@solvers
@signs
@pytest.mark.parametrize("seed", range(4))
def test_coherent_duplicate_and_tied_atoms(solve, nonnegative, seed):
    r = np.random.default_rng(seed)
    grid = np.linspace(-6, 6, 61)
    dictionary, half = GaussianDictionary(np.r_[grid, grid[::3]], 1.0), r.normal(2, 1.2, 100)
    G, b = dictionary.gram(), dictionary.statistics(np.r_[half, -half]).mean
    for omega in (0.02, 0.003):
        assert violation(G, b, omega, solve(G, b, omega, nonnegative=nonnegative).weights, nonnegative) < 1e-8


@solvers
def test_warm_start_lazy_rows_and_zero_penalties(solve):
    _, _, G, b = regression(4)
    omega, wrong = torch.full_like(b, 0.2), torch.zeros_like(b)
    omega[10], wrong[50] = 0, 7
    cold = solve(G, b, omega).weights
    assert violation(G, b, omega, cold, False) < 1e-8
    torch.testing.assert_close(solve(G, b, omega, start=wrong).weights, cold)
    torch.testing.assert_close(solve(LazyGram(90, G.device, G.__getitem__), b, omega).weights, cold)
    assert not solve(G, b, 1e3).weights.any()


def test_proximal_solves_a_batch_of_penalties():
    _, _, G, b = regression(5)
    levels = torch.tensor([[1.0], [0.3], [0.05]], dtype=torch.float64)
    expected = torch.stack([SOLVERS["coordinate"](G, b, level).weights for level in levels])
    torch.testing.assert_close(SOLVERS["proximal"](G, b, levels).weights, expected)


@pytest.mark.parametrize("name", ["coordinate", "proximal"])
def test_running_out_of_steps_warns(name):
    with pytest.warns(ConvergenceWarning, match="KKT violation"):
        assert not SOLVERS[name](*regression(0)[2:], 0.01, max_iter=2).converged


@pytest.mark.parametrize("seed", range(3))
def test_breakpoints_agree_with_lars(seed):
    _, _, G, b = regression(seed, n=50, size=40)
    levels, _, weights = lars_path_gram(b.numpy(), G.numpy(), n_samples=1, method="lasso")
    path = breakpoints(DenseGram(G), b, torch.ones_like(b), False)
    assert (path.sizes.diff() <= 0).any()  # some atom leaves
    np.testing.assert_allclose(path.penalties, levels, atol=1e-9)
    np.testing.assert_allclose(path.weights, weights.T, atol=1e-7)


@signs
def test_the_path_is_linear_between_breakpoints(nonnegative):
    _, _, G, b = regression(1)
    omega = torch.linspace(0.5, 2, 90, dtype=torch.float64)
    path = breakpoints(DenseGram(G), b, omega, nonnegative)
    assert (path.penalties.diff() < 0).all() and path.penalties[-1] == 0
    for level, weights in zip(path.penalties.unfold(0, 2, 1).mean(1), path.weights.unfold(0, 2, 1).mean(2)):
        assert violation(G, b, level * omega, weights, nonnegative) < 1e-8
