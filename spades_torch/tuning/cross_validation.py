"""The weight selection procedure of section 6.2: cross-validation with a penalty on the dimension."""

import math

import torch
from torch import Tensor

from ..dictionaries.statistics import Statistics
from .bisection import Bisection, Point
from .objective import Objective

_FIRST_SIZES = 16


def cross_validate(objective: Objective, folds: list[Statistics]) -> tuple[Point, Tensor]:
    """The solution on all the data at the size k̂ that minimises L_k + 0.5 k log(n)/n, and that criterion for each k.

    A size that some fold never meets has an infinite criterion. Sizes end well beyond four times the best.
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
    reach = min(atoms, _FIRST_SIZES)
    searches = [Bisection(objective, b) for b in training]
    while True:
        criterion = price * torch.arange(reach + 1, dtype=torch.float64, device=objective.norms.device)
        for search, test in zip(searches, held_out):
            losses = torch.full_like(criterion, torch.inf)
            for size, point in search.all_sizes(reach).items():
                if size <= reach:
                    losses[size] = objective.loss(test, objective.refit(search.b, point.weights))
            criterion += losses / len(folds)
        needed = min(atoms, 4 * int(criterion.argmin()) + _FIRST_SIZES)
        if needed <= reach:
            return Bisection(objective, whole.mean / objective.norms).one_size(int(criterion.argmin())), criterion
        reach = needed
