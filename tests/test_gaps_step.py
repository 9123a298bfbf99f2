"""The E-step on rows with gaps, against a reference that takes one row at a time."""

import numpy as np
import pytest
import torch
from scipy import special, stats

from spades_torch.compiled import jit
from spades_torch.em import gaps
from spades_torch.em.forms import DENSE, DIAGONAL, LowRank
from spades_torch.em.gaussians import Gaussians, tie
from spades_torch.em.rows import Rows


def mixture_of(kind, d, rng):
    roots = rng.normal(size=(3, d, d))
    dense = roots @ roots.transpose(0, 2, 1) + 0.3 * np.eye(d)
    covariances, form = {
        "full": (dense, DENSE),
        "tied": (tie(dense[0], 3), DENSE),
        "diag": (rng.uniform(0.5, 3, (3, d)), DIAGONAL),
        "low_rank": (dense[:, :2, :2], LowRank(rng.uniform(0.5, 2, d), rng.normal(size=(d, min(d, 2))))),
    }[kind]
    return Gaussians(np.array([0.5, 0.3, 0.2]), 2 * rng.normal(size=(3, d)), covariances, form)


def naive(mixture, X):
    """For each row and component: the joint log-density, the filled row, and the conditional covariance."""
    (n, d), k = X.shape, len(mixture)
    joint, filled, doubt = np.zeros((n, k)), X[:, None].repeat(k, 1), np.zeros((n, k, d, d))
    for i, x in enumerate(X):
        seen, lost = ~np.isnan(x), np.isnan(x)
        for j, (weight, mean, matrix) in enumerate(zip(mixture.weights, mixture.means, mixture.matrices)):
            own = matrix[np.ix_(seen, seen)]
            joint[i, j] = np.log(weight) + (
                stats.multivariate_normal.logpdf(x[seen], mean[seen], own) if seen.any() else 0
            )
            slope = np.linalg.solve(own, matrix[np.ix_(seen, lost)]).T
            filled[i, j, lost] = mean[lost] + slope @ (x[seen] - mean[seen])
            doubt[i, j][np.ix_(lost, lost)] = matrix[np.ix_(lost, lost)] - slope @ matrix[np.ix_(seen, lost)]
    return joint, filled, doubt


@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize("d", [1, 2, 7])
@pytest.mark.parametrize("kind", ["full", "tied", "diag", "low_rank"])
def test_the_step_and_the_conditionals(kind, d, kernels, monkeypatch):
    rng = np.random.default_rng(d)
    mixture, weights = mixture_of(kind, d, rng), rng.uniform(0.5, 2, 150)
    X = np.where(rng.random((150, d)) < 0.35, np.nan, mixture.draw(150, rng)[0])
    X[0] = np.nan
    joint, filled, doubt = naive(mixture, X)
    shares = special.softmax(joint, 1)
    monkeypatch.setattr(jit, "has_kernels", lambda tensor: kernels)

    rows = Rows.of(torch.from_numpy(X), torch.from_numpy(weights))
    density, found = rows.posterior(mixture)
    np.testing.assert_allclose(density, special.logsumexp(joint, 1), atol=1e-9)
    np.testing.assert_allclose(found.T, shares, atol=1e-9)

    mass, centred = shares * weights[:, None], filled - mixture.means
    second = np.einsum("nk,nkab->kab", mass, doubt + centred[..., None] * centred[..., None, :])
    for form in () if kind == "low_rank" else (DENSE, DIAGONAL):
        sums = rows.sums(mixture, form)
        np.testing.assert_allclose(sums.first, np.einsum("nk,nka->ka", mass, centred), atol=1e-8)
        np.testing.assert_allclose(sums.second.ravel(), form.converted(second, DENSE).ravel(), atol=1e-8)

    (_, expected), *_ = gaps.each_conditional(rows, mixture)
    np.testing.assert_allclose(expected.variances().expand(3, -1, -1), np.einsum("nkaa->kan", doubt), atol=1e-9)
    own = np.repeat([0, 2], [40, 110])
    np.testing.assert_allclose(
        gaps.expected(rows, np.array([0, 40, 40, 150]), mixture).columns.T, filled[np.arange(150), own], atol=1e-9
    )


@pytest.mark.parametrize("kind", ["full", "diag", "low_rank"])
def test_draws_have_the_conditional_law(kind):
    rng = np.random.default_rng(0)
    mixture, x = mixture_of(kind, 4, rng), np.array([[0.5, np.nan, -1, np.nan]])
    joint, filled, doubt = (part[0] for part in naive(mixture, x))
    shares = special.softmax(joint)
    mean = shares @ filled
    spread = np.tensordot(shares, doubt + (filled - mean)[..., None] * (filled - mean)[:, None], 1)
    draws = gaps.drawn(Rows.of(torch.from_numpy(x.repeat(100_000, 0))), mixture, rng).columns.numpy()
    np.testing.assert_allclose(draws.mean(1), mean, atol=0.05)
    np.testing.assert_allclose(np.cov(draws), spread, atol=0.03 * spread.max())
