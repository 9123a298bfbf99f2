"""Where the search for a blended mixture starts: cuts through the rows' neighbourhoods."""

import numpy as np
from torch import Tensor

from ..em.problem import LEAST_ROWS
from ..neighbours.hierarchy import Hierarchy
from ..neighbours.metric import in_metric, nearest
from .members import Members
from .partition import Partition
from .points import Points
from .pooling import first_pool
from .spectra import Blend

_LLOYD_STEPS = 2  # they mend the borders that greedy joins leave
_FINER = 2**0.5  # the search starts this far above the best cut, because merges are surer than splits


class Starts:
    """Partitions into at most `most` groups. All are scored with one shared matrix, from the first cut."""

    def __init__(self, points: Points, most: int) -> None:
        self.points = points
        self.tree = Hierarchy.of(in_metric(points.values, points.floor), points.evidence)
        self.most = min(most, len(self.tree))
        self.cuts: dict[int, Tensor] = {}
        self.scored: dict[int, Partition] = {}
        self._blend: Blend | None = None

    def search(self) -> Partition:
        """From the K that round groups would need, walk up and down while that pays."""
        k = first = min(self._round_groups(), self.most)
        self.cuts[k] = self._settled(self.tree.cut(k))
        self._pooled = first_pool(self.points, Members.labelled(self.cuts[k]))
        for ratios in ((1 / 2, 2), (2**-0.5, 2**0.5)):
            for ratio in ratios:
                while self._cut(other := int(np.clip(round(k * ratio), 1, self.most))) < self._cut(k):
                    k = other
        return self._cut(k if k == first else min(self.most, round(k * _FINER)))  # round groups need no second look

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
