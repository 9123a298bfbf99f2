"""`penalty="partial"`: which of some known densities are in a sample that may hold others too.

The L2 loss does not ask the atoms to explain every row. So an unknown group leaves the weights alone, and they then
sum to less than 1.
"""

import torch
from torch import Tensor

from ..dictionaries.base import Dictionary
from ..dictionaries.gaussian import GaussianFamily
from ..dictionaries.smoothed import SmoothedDensities
from ..dictionaries.statistics import Statistics
from .objective import Objective

LEAST_SHARE = 0.005  # less than this may be the tail of a neighbour that its atom describes imperfectly
_STANDARD_ERRORS = 3.0


def sound_atoms(dictionary: Dictionary) -> Dictionary:
    """Gaussians are smoothed, which keeps the noise of b from growing with the columns."""
    return SmoothedDensities(*dictionary._parameters64()) if isinstance(dictionary, GaussianFamily) else dictionary


def partial_fit(objective: Objective, statistics: Statistics, refit: bool) -> tuple[Tensor, Tensor]:
    """ω and the weights on the atoms as given, each (M,), for one sample."""
    b = statistics.mean[None] / objective.norms
    errors = ((statistics.mean_square - statistics.mean**2).clamp(min=0) / statistics.n).sqrt() / objective.norms
    omega, weights = partial_weights(objective, b, errors[None], LEAST_SHARE * objective.norms)
    shares = (refitted(objective, b, weights, omega) if refit else weights)[0] / objective.norms
    return omega[0], shares / shares.sum().clamp(min=1)


def partial_weights(objective: Objective, b: Tensor, errors: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
    """ω and the penalised λ for P samples at once, (P, M), on the unit-norm scale.

    `errors` are the standard errors of b, and `least`, (M,), is the λ_j that stands for the least share worth
    reporting. Both change with the units as b does.
    """
    omega = _STANDARD_ERRORS * errors + least
    return omega, objective.solve_each(b, omega)


def refitted(objective: Objective, b: Tensor, weights: Tensor, omega: Tensor) -> Tensor:
    """λ without the penalty, (P, M). An atom that came in as a near copy of a true one ends below its ω, and goes."""
    barred = 2 * b.abs().amax(1, keepdim=True) + omega
    while True:
        kept = weights > 0
        weights = objective.solve_each(b, barred * ~kept)
        strength = (weights / omega).where(weights > 0, torch.inf)
        weakest = strength == strength.amin(1, keepdim=True)
        if not (strength < 1).any():
            return weights
        weights = weights * ~(weakest & (strength < 1))
