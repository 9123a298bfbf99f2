"""Each row's nearest neighbours."""

import torch
from torch import Tensor

from .metric import BLOCK_VALUES, squared_distances


def neighbours(points: Tensor, count: int) -> Tensor:
    """Nearest first, (n, count). A row is not its own neighbour."""
    step, found = max(1, BLOCK_VALUES // len(points)), []
    for start in range(0, len(points), step):
        distances = squared_distances(points[start : start + step], points)
        distances.diagonal(start).fill_(torch.inf)
        found.append(distances.topk(count, largest=False).indices)
    return torch.cat(found)


def are_mutual(near: Tensor) -> Tensor:
    """Whether each of a row's neighbours, (n, count), has that row among its own."""
    return (near[near] == torch.arange(len(near), device=near.device)[:, None, None]).any(2)
