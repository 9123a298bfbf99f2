"""Each row's nearest neighbours."""

import torch
from torch import Tensor

from .metric import BLOCK_VALUES, squared_distances


def neighbours(points: Tensor, count: int) -> Tensor:
    """Their places, (n, count). A row is not its own neighbour."""
    step, found = max(1, BLOCK_VALUES // len(points)), []
    for start in range(0, len(points), step):
        distances = squared_distances(points[start : start + step], points)
        distances.diagonal(start).fill_(torch.inf)
        found.append(distances.topk(count, largest=False, sorted=False).indices)
    return torch.cat(found)


def over_links(near: Tensor, values: Tensor) -> Tensor:
    """For each row, the sum of the values, (n, c), of its neighbours and of the rows whose neighbour it is."""
    sums = torch.zeros_like(values)
    for column in near.T:
        sums.add_(values[column]).index_add_(0, column, values)
    return sums
