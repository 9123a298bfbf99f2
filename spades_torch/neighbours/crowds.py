"""Small groups of equal size, each as tight as the rows allow."""

import heapq

import numpy as np
from numpy import ndarray

_BLOCK = 2048  # rows are grouped at a time, because the cost grows with their square


def crowds(points: ndarray, size: int) -> ndarray:
    """The members of each group, (groups, size). The tightest form first, so that a clump is not mixed with strays.

    A rest of fewer points is left out.
    """
    count = -(-len(points) // _BLOCK)
    blocks = [np.arange(first, len(points), count) for first in range(count)]
    found = [block[members] for block in blocks if len(block) >= size for members in _tightest(points[block], size)]
    return np.array(found, int).reshape(-1, size)


def _tightest(points: ndarray, size: int) -> list[ndarray]:
    points = points - points.mean(0)
    lengths = (points**2).sum(1)
    distances, taken = lengths[:, None] + lengths - 2 * points @ points.T, np.zeros(len(points))
    queue = sorted(zip(np.partition(distances, size - 1, 1)[:, size - 1].tolist(), range(len(points))))
    found: list[ndarray] = []
    while len(found) < len(points) // size:
        reach, leader = heapq.heappop(queue)
        if taken[leader]:
            continue
        left = distances[leader] + taken
        members = left.argpartition(size - 1)[:size]
        if left[members].max() <= reach:
            found.append(members)
            taken[members] = np.inf
        if not taken[leader]:  # others took its neighbours, or it has many equals
            heapq.heappush(queue, (left[members].max(), leader))
    return found
