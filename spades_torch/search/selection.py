"""The SPADES step: choose sparse mixtures from a pool of candidate components."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from ..data.arrays import to_numpy
from ..dictionaries.smoothed import SmoothedGaussians, smoothing_strength
from ..em.forms import DIAGONAL, Estimable
from ..em.gaussians import Gaussians, join
from ..em.rows import Rows
from ..solvers.reweighted import LEVELS, reweighted_paths
from ..tuning.objective import Objective

Step = tuple[float, int, int]  # a penalty level, and the support size there on each of the two paths
_DENSE_BUDGET = 1e8  # multiply-adds for the sums of dense atoms; beyond it their diagonals stand in
_ENOUGH_ROWS, _ROWS_PER_COMPONENT = 1500, 100  # a support is only a proposal, which all rows then judge
_VAST = 3.0  # a component whose log-variances are this far above the average is a background, and sets no scale
_LEAST_SHARE, _MOST_SHARE = 0.5, 1.6  # of the present K: a support farther off is past what a polish can mend
_UPWARD = 0.6  # supports are scored outward from this far above K, because a polish sheds more easily than it adds
_TINY = 1e-130  # the solver divides by b_j and by ω_j, so an atom far from all rows gets this in place of 0


class Selection(NamedTuple):
    proposals: list[Gaussians]
    path: list[Step]


def propose(rows: Rows, parts: list[Gaussians], current: Gaussians) -> Selection:
    """The distinct mixtures along two reweighted paths: ω_j in proportion to the atom's noise, and equal ω_j."""
    rows = rows.every(max(1, len(rows) // max(_ENOUGH_ROWS, _ROWS_PER_COMPONENT * len(current))))
    pool = join(parts, _affordable_form(current, sum(map(len, parts)), len(rows)))
    smoothing = smoothing_strength(pool.dim) * _typical_covariance(current.in_form(pool.estimable))
    dictionary = SmoothedGaussians(*map(rows.tensor, (pool.means, pool.covariances, smoothing)))
    statistics = dictionary.statistics(rows.columns.T, rows.weights)
    objective = Objective.of(dictionary, rows.columns.device, nonnegative=True, solver="auto")

    largest = statistics.mean.max().clamp(min=_TINY)
    b = (statistics.mean / largest).clamp(min=_TINY)
    noise = (statistics.mean_square.sqrt() / largest).clamp(min=_TINY)
    solutions = to_numpy(reweighted_paths(objective.gram, b, torch.stack([noise, torch.ones_like(noise)])))

    masses = to_numpy((dictionary.log_masses - dictionary.log_masses.max()).exp().clamp(min=_TINY**2))
    sizes = np.count_nonzero(solutions, axis=2).tolist()
    return Selection(_mixtures(pool, solutions.reshape(-1, len(pool)) * masses), list(zip(LEVELS.tolist(), *sizes)))


def nearest_in_size(proposals: list[Gaussians], k: int, most: int) -> list[Gaussians]:
    """One proposal of each size that a polish could take to about k components, nearest first."""
    largest = min(_MOST_SHARE * k + 3, most)
    by_size = {len(proposal): proposal for proposal in proposals if _LEAST_SHARE * k <= len(proposal) <= largest}
    return [by_size[size] for size in sorted(by_size, key=lambda size: abs(size - k - _UPWARD))]


def _affordable_form(current: Gaussians, atoms: int, n: int) -> Estimable:
    d = current.dim
    return current.estimable if atoms**2 * d**3 / 3 + n * atoms * d**2 < _DENSE_BUDGET else DIAGONAL


def _typical_covariance(mixture: Gaussians) -> ndarray:
    sizes = np.log(mixture.variances).mean(1)
    ordinary = mixture.weights * (sizes <= mixture.weights @ sizes + _VAST)
    return np.tensordot(ordinary / ordinary.sum(), mixture.covariances, 1)


def _mixtures(pool: Gaussians, solutions: ndarray) -> list[Gaussians]:
    """One mixture for each distinct support among the weights, (P, M)."""
    found = {}
    for weights in solutions:
        support = np.flatnonzero(weights)
        if len(support):
            found[support.tobytes()] = pool.weighted(weights)[support].normalised()
    return list(found.values())
