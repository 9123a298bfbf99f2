"""Each row's nearest neighbours."""

import torch
from torch import Tensor

from .metric import BLOCK_VALUES, squared_distances

_WIDEST_RATIO = 1e6  # of two squared distances; beyond it the smaller is rounding


def neighbours(points: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Their squared distances and their places, nearest first, each (n, count). A row is not its own neighbour."""
    step, found = max(1, BLOCK_VALUES // len(points)), []
    for start in range(0, len(points), step):
        distances = squared_distances(points[start : start + step], points)
        distances.diagonal(start).fill_(torch.inf)
        found.append(distances.topk(count, largest=False))
    return torch.cat([part.values for part in found]), torch.cat([part.indices for part in found])


def dimension(squares: Tensor, first: int, last: int | None, columns: int) -> float:
    """How fast a row's neighbours multiply with their distance, from its `first` neighbour to its `last`.

    In m dimensions, the (j + 1)-th lies farther than the j-th by a factor whose logarithm has the mean 1 / (j m), and
    these steps are independent (Levina and Bickel 2004).
    """
    squares = squares[:, first - 1 : last]
    steps = (squares[:, 1:] / squares[:, :-1]).nan_to_num_(1.0).clamp_(max=_WIDEST_RATIO).log_() / 2
    ranks = torch.arange(first, first + steps.shape[1], device=steps.device)
    inverse = float((steps * ranks).sum()) / max(steps.numel(), 1)
    return min(max(1 / inverse, 1.0), float(columns)) if inverse else 1.0
