"""Ward's tree over small neighbourhoods of rows. Its cuts hold small groups that k-means would not find."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from scipy.spatial.distance import cdist
from torch import Tensor

from ..compiled import jit
from ..data.arrays import to_numpy
from .metric import nearest, squared_distances

_ROWS_PER_CELL, _MOST_CELLS = 3, 1500  # the tree's cost grows with the square of the cells
_WAVES = 8  # of leaders after the first half, which is spread evenly. Each takes rows that are far from all before,
_THINNING = 4  # but only one in this many, because the farthest rows are often those of one group.


@dataclass(frozen=True, eq=False)
class Hierarchy:
    points: Tensor  # (n, d), in the metric
    weights: Tensor  # (n,)
    cells: Tensor  # (n,): each row's neighbourhood
    joins: ndarray  # (M − 1, 2): a cell of each side, cheapest join first
    squares: ndarray  # (M,): the sum of squares within the groups of the cuts into 1, 2, … M

    @classmethod
    def of(cls, points: Tensor, weights: Tensor) -> "Hierarchy":
        cells = _cells(points).unique(return_inverse=True)[1]
        centres, sizes = _centres(points, weights, cells)
        within = float((points - centres[cells]).square_().sum(1).double() @ weights)
        joins, costs = _ward(to_numpy(squared_distances(centres, centres)), to_numpy(sizes).copy())
        order = costs.argsort(kind="stable")
        return cls(points, weights, cells, joins[order], within + np.r_[0, costs[order].cumsum()][::-1])

    def __len__(self) -> int:
        return len(self.squares)

    def cut(self, k: int) -> Tensor:
        """Each row's group, (n,), in the cut into k."""
        return torch.from_numpy(_cut(self.joins, k)).to(self.cells.device)[self.cells]

    def centres(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """The groups' means, (k, d), and weights, (k,)."""
        return _centres(self.points, self.weights, labels)


def ward_groups(centres: ndarray, sizes: ndarray, most: int) -> ndarray:
    """The group of each of some weighted points, (M,), in Ward's cut into at most so many."""
    if len(sizes) <= most:
        return np.arange(len(sizes))
    joins, costs = _ward(cdist(centres, centres, "sqeuclidean"), sizes.copy())
    return _cut(joins[costs.argsort(kind="stable")], most)


def _cut(joins: ndarray, k: int) -> ndarray:
    groups = np.arange(len(joins) + 1)
    for first, second in joins[: max(len(groups) - k, 0)]:
        groups[groups == groups[first]] = groups[second]
    return np.unique(groups, return_inverse=True)[1]


def _cells(points: Tensor) -> Tensor:
    """Each row's nearest leader, (n,)."""
    count = max(1, min(_MOST_CELLS, len(points) // _ROWS_PER_CELL))
    leaders = points[:: -(-2 * len(points) // count)]
    (distances, cells), done = nearest(points, leaders), len(leaders)
    for wave in range(_WAVES, 0, -1):
        if size := (count - done) // wave:
            new, own = nearest(points, points[distances.topk(size * _THINNING).indices[::_THINNING]])
            cells, distances, done = (
                torch.where(new < distances, own + done, cells),
                new.minimum(distances),
                done + size,
            )
    return cells


def _centres(points: Tensor, weights: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    sizes = weights.new_zeros(int(labels.max()) + 1).index_add_(0, labels, weights)
    shares = (weights / sizes[labels]).to(points.dtype)
    return points.new_zeros(len(sizes), points.shape[1]).index_add_(0, labels, points * shares[:, None]), sizes


@jit.kernel
def _ward(costs: ndarray, sizes: ndarray) -> tuple[ndarray, ndarray]:
    """Joins and their costs, by chains of nearest neighbours. SciPy's has no weights. Both arguments are used up."""
    count = len(sizes)
    for i in range(count):
        for j in range(i):
            costs[i, j] = costs[j, i] = costs[i, j] * sizes[i] * sizes[j] / (sizes[i] + sizes[j])
        costs[i, i] = np.inf
    joins, heights = np.empty((count - 1, 2), np.int64), np.empty(count - 1)
    chain, length = np.empty(count, np.int64), 0
    for step in range(count - 1):
        if not length:
            chain[0], length = sizes.argmax(), 1
        while True:
            a, b = chain[length - 1], costs[chain[length - 1]].argmin()
            if length > 1 and costs[a, chain[length - 2]] <= costs[a, b]:
                break
            chain[length], length = b, length + 1
        b, length = chain[length - 2], length - 2
        joins[step, 0], joins[step, 1], heights[step] = a, b, costs[a, b]
        for j in range(count):
            if sizes[j] > 0 and j != a and j != b:
                both = (sizes[a] + sizes[j]) * costs[a, j] + (sizes[b] + sizes[j]) * costs[b, j]
                costs[b, j] = costs[j, b] = (both - sizes[j] * heights[step]) / (sizes[a] + sizes[b] + sizes[j])
            costs[j, a] = np.inf
        sizes[b], sizes[a] = sizes[a] + sizes[b], 0
    return joins, heights
