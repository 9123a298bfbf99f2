"""The weight selection procedure of section 6.2: cross-validation with a penalty on the dimension."""

import math

import torch
from torch import Tensor

from ..dictionaries.statistics import Statistics
from .bisection import Bisection, Point
from .objective import Objective

_EXHAUSTIVE_ATOMS = 2048


def cross_validate(objective: Objective, folds: list[Statistics], exhaustive: bool = False) -> tuple[Point, Tensor]:
    """The solution on all the data at the size k̂ that minimises L_k + 0.5 k log(n)/n, and that criterion for each k.

    A size that some fold never meets has an infinite criterion. Unless `exhaustive`, so has one that is too large
    to win; skipping those does not change k̂. With thousands of atoms, sizes end at four times the best.
    """
    if len(folds) < 2:
        raise ValueError("penalty='cv' needs at least two rows in different folds.")
    whole = sum(folds[1:], folds[0])
    price = 0.5 * math.log(whole.n) / whole.n
    held_out = [fold.mean / objective.norms for fold in folds]
    training = [
        (whole._sum - fold._sum) / (whole._tally.weight - fold._tally.weight) / objective.norms for fold in folds
    ]
    atoms = len(objective.norms)
    reach = atoms if exhaustive else min(atoms, 8)
    searches = [Bisection(objective, b) for b in training]
    # No support beats, on a fold, the best that the fold's own b allows.
    least = _least_loss(objective, held_out) if atoms <= _EXHAUSTIVE_ATOMS else -math.inf
    while True:
        criterion = price * torch.arange(reach + 1, dtype=torch.float64, device=objective.norms.device)
        for search, test in zip(searches, held_out):
            losses = torch.full_like(criterion, torch.inf)
            for size, point in search.all_sizes(reach).items():
                if size <= reach:
                    losses[size] = objective.loss(test, objective.refit(search.b, point.weights))
            criterion += losses / len(folds)
        if atoms > _EXHAUSTIVE_ATOMS:  # all sizes would take M² memory
            needed = min(atoms, 4 * int(criterion.argmin()) + 16)
        else:
            needed = int(min(atoms, max(0.0, float(criterion.min()) - least) / price))
        if needed <= reach:
            return Bisection(objective, whole.mean / objective.norms).one_size(int(criterion.argmin())), criterion
        reach = needed


def _least_loss(objective: Objective, held_out: list[Tensor]) -> float:
    """A lower bound on L_k for every k: the mean of −bᵀG⁻¹b over the folds, or −∞ if G is singular."""
    b = torch.stack(held_out, 1)
    factor, failed = torch.linalg.cholesky_ex(objective.gram.rows(torch.arange(len(b), device=b.device)))
    return -math.inf if failed else -float((b * torch.cholesky_solve(b, factor)).sum(0).mean())
