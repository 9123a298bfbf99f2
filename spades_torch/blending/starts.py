"""Where the search for a blended mixture starts: cuts through the rows' neighbourhoods, and SPADES' choice of them."""

import math

import numpy as np
from torch import Tensor

from ..data.arrays import to_numpy
from ..em.forms import DIAGONAL
from ..em.gaussians import Gaussians
from ..em.problem import LEAST_ROWS
from ..em.rows import Rows
from ..neighbours.hierarchy import Hierarchy
from ..neighbours.metric import in_metric, nearest
from ..search.selection import Step, nearest_in_size, propose
from .members import Members
from .partition import Partition
from .points import Points
from .pooling import first_pool
from .spectra import Blend

_LLOYD_STEPS = 2  # they mend the borders that greedy joins leave
_FINER = 2**0.5  # the search starts this far above the best cut, because merges are surer than splits
_FEW = 8  # groups; among so few, what they share changes much from cut to cut
_AROUND = 2.2  # a little over the walk's longest step
_ROWS_PER_ATOM = 30  # are enough for SPADES, whose choice is only a proposal
_MOST_ATOMS = 600  # in the pool, whose solve grows faster than their square


class Starts:
    """Partitions into at most `most` groups. All are scored with one shared matrix, from the first cut."""

    def __init__(self, points: Points, most: int) -> None:
        self.points = points
        self.tree = Hierarchy.of(in_metric(points.values, points.floor), points.evidence)
        self.most = min(most, len(self.tree))
        self.cuts: dict[int, Tensor] = {}
        self.scored: dict[int, Partition] = {}
        self._blend: Blend | None = None
        self.path: list[Step] = []

    def search(self, spades: bool) -> Partition:
        """From the K that round groups would need, walk up and down while that pays."""
        k = first = min(self._round_groups(), self.most)
        self.cuts[k] = self._settled(self.tree.cut(k))
        self._pooled = first_pool(self.points, Members.labelled(self.cuts[k]))
        for ratios in ((1 / 2, 2), (2**-0.5, 2**0.5)):
            for ratio in ratios:
                while self._cut(other := int(np.clip(round(k * ratio), 1, self.most))) < self._cut(k):
                    k = other
        if k <= _FEW:
            return self._among_few(k, spades)
        best = min([self._cut(k), *(self._selected(k) if spades else [])])
        if best is self._cut(k) and k != first:  # round groups need no second look
            best = self._cut(min(self.most, round(self._vertex(k) * _FINER)))
        return best

    def _vertex(self, k: int) -> float:
        """The best K by a parabola through the cuts around the best, k, which chance moves less than it moves k."""
        sizes = np.array([size for size in self.scored if k / _AROUND <= size <= k * _AROUND])
        if len(sizes) < 3:
            return k
        bend, slope, _ = np.polyfit(np.log(sizes / k), [self.scored[size].score for size in sizes], 2)
        return k * float(np.exp(np.clip(-slope / bend / 2, -math.log(_FINER), math.log(_FINER)))) if bend > 0 else k

    def _among_few(self, k: int, spades: bool) -> Partition:
        """The best of some cuts from k up, each with a shared matrix of its own."""
        sizes = sorted({min(self.most, max(k + step, round(k * _FINER**step))) for step in range(3)})
        cuts = [*map(self._cut, sizes), *(self._selected(k) if spades else [])]
        return min(
            Partition.of(self.points, cut.members, first_pool(self.points, cut.members), directions=False)
            for cut in cuts
        )

    def _round_groups(self) -> int:
        """The best K if all groups were round in the metric and alike. Groups of other shapes take more than one."""
        n, d = float(self.points.evidence.sum()), self.tree.points.shape[1]
        k = np.arange(1, len(self.tree) + 1)
        variances = np.maximum(self.tree.squares, 1e-300) / np.maximum(n - k, 1)
        return int(k[np.argmin(n * d * np.log(variances) + k * d * (1 + np.log(n / k)) + 2 * n * np.log(k))])

    def _cut(self, k: int) -> Partition:
        if k not in self.cuts:
            self.cuts[k] = self._settled(self.tree.cut(k))
        if k not in self.scored:
            self.scored[k] = self._score(self.cuts[k])
        return self.scored[k]

    def _settled(self, labels: Tensor) -> Tensor:
        """After some steps of k-means, without groups that are too small."""
        for _ in range(_LLOYD_STEPS):
            centres, sizes = self.tree.centres(labels)
            labels = nearest(self.tree.points, centres[(sizes > LEAST_ROWS) | (sizes == sizes.max())])[1]
        return labels.unique(return_inverse=True)[1]

    def _score(self, labels: Tensor) -> Partition:
        found = Partition.of(self.points, Members.labelled(labels), self._pooled, self._blend, directions=False)
        self._blend = found.blend
        return found

    def _selected(self, k: int) -> list[Partition]:
        """One SPADES solve takes groups from the cuts around the best, k, at once."""
        sizes = np.array(sorted(self.cuts, key=lambda size: abs(math.log(size / k))))
        pooled = sizes[: max(1, int((sizes.cumsum() <= _MOST_ATOMS).sum()))]
        variance = self.tree.squares[k - 1] / float(self.points.evidence.sum()) / len(self.points.floor) + 1e-12
        atoms = [self._atoms(self.cuts[size], variance) for size in pooled]
        stride = max(1, len(self.points) // (_ROWS_PER_ATOM * k))
        rows = Rows.of(self.tree.points[::stride], self.points.evidence[::stride])
        proposals, self.path = propose(rows, atoms, atoms[0])
        chosen = [rows.tensor(proposal.means).float() for proposal in nearest_in_size(proposals, k, self.most)[:1]]
        return [self._score(self._settled(nearest(self.tree.points, centres)[1])) for centres in chosen]

    def _atoms(self, labels: Tensor, variance: float) -> Gaussians:
        """All are round and alike, because in many columns the narrowest would tower over the rest."""
        centres, sizes = (to_numpy(part.double()) for part in self.tree.centres(labels))
        return Gaussians(sizes / sizes.sum(), centres, np.full(centres.shape, variance), DIAGONAL)
