"""The SPADES step: choose sparse mixtures from a pool of candidate components."""

import numpy as np
import torch

from ..data.arrays import to_numpy
from ..dictionaries.gaussian_atoms import log_norms, log_peaks, log_products, peak_sums, whitening
from ..tuning.reweighting import LEVELS, reweighted_paths
from .gaussians import Gaussians, join
from .rows import Rows

Step = tuple[float, int, int]  # a penalty level, and the support size there on each of the two paths
_DENSE_BUDGET = 2e9  # multiply-adds for a Gram matrix of dense atoms; beyond it their diagonals stand in


def propose(rows: Rows, parts: list[Gaussians], current: Gaussians) -> tuple[list[Gaussians], list[Step]]:
    """The distinct mixtures along two reweighted paths: ω_j in proportion to the atom's noise, and equal ω_j.

    Also returns the paths' sizes.
    """
    size, d = sum(map(len, parts)), current.dim
    pool = join(parts, current.dense and size**2 * d**3 / 3 + len(rows) * size * d * d < _DENSE_BUDGET)
    # Without smoothing, the variance of b_j grows exponentially with d. Smoothing data and atoms by the same
    # Gaussian keeps every inner product in closed form.
    shapes = current.covariances if pool.dense else current.variances
    sizes = np.log(current.variances).mean(1)
    ordinary = current.weights * (sizes <= current.weights @ sizes + 3)
    smoothing = max(0, np.sqrt(d) - 2) * np.tensordot(ordinary / ordinary.sum(), shapes, 1)
    means, covariances, smoothed = map(rows.tensor, (pool.means, pool.covariances, pool.covariances + smoothing))
    factors, halfway = whitening(smoothed), (covariances + smoothed) / 2
    norms = log_norms(whitening(halfway))
    gram = (log_products(means, halfway, means, halfway) - norms - norms[:, None]).clamp_(min=-60).exp_()
    first, second = peak_sums(rows.columns.T, rows.weights, means, factors) / rows.weights.sum()
    logs = torch.stack([first.log(), second.log() / 2]) + log_peaks(factors) - norms
    b, noise = to_numpy((logs - logs[0].max()).clamp(min=-300).exp())
    solutions = reweighted_paths(to_numpy(gram), b, np.stack([noise, np.ones(size)]))
    unit = to_numpy((norms.min() - norms).clamp(min=-600).exp())
    proposals = {}
    for weights in solutions.reshape(-1, size) * unit:
        support = np.flatnonzero(weights)
        if len(support):
            proposals[support.tobytes()] = Gaussians(weights, pool.means, pool.covariances)[support].normalised()
    return list(proposals.values()), list(zip(LEVELS.tolist(), *np.count_nonzero(solutions, axis=2).tolist()))
