"""Clusters in many columns: one fitted function tells how likely two neighbouring groups are to be different.

There a dip in the density proves little, because any two components have one. `docs/clusters.md` explains the
features, and `experiments/linkage.py` fits their coefficients.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy import ndarray
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from .cloud import Cloud
from .lines import Lines
from .tree import Join

# The log-odds that two groups are different clusters, for each unit of each feature.
COEFFICIENTS = {"constant": -2.88, "links": -0.5, "island": -2.67, "separation": 1.47, "dip": 1.34, "joint": 0.23}

_NEIGHBOURS = 5  # of each component: the nearest, and as many of the most linked
_LONG_WALK = 64  # steps along links, after which only an island still holds a walker
_LEVEL_Z = 2.0  # a level density seldom shows a clearer dip
_ROWS_A_UNIT = 16  # with so many rows, a dip's depth is about its z-score
_LEAST_SEPARATION, _MOST_SEPARATION, _DEEPEST = 0.5, 30.0, 3.0  # beyond these, nothing more is learnt

Judge = Callable[["Linkage", ndarray], ndarray]  # from pairs, (P, 2), to their log-odds


class Linkage:
    """Groups of components while they are joined. `counts` are the independent rows behind each component."""

    def __init__(self, cloud: Cloud, counts: ndarray, links: ndarray | None = None) -> None:
        links = (cloud.links() if links is None else links) + np.eye(cloud.count)  # so that a walk can always go on
        self.lines, self.counts, self.groups = Lines(cloud), counts.copy(), np.arange(cloud.count)
        self.volumes = links.sum(1)
        walks = self.volumes[:, None] * np.linalg.matrix_power(links / self.volumes[:, None], _LONG_WALK)
        self.flows, self.total = np.stack([links, walks]), self.volumes.sum()

        pairs = self._neighbours(links)
        self.joints = np.full(links.shape, np.inf)  # the least dip between neighbouring components of two groups
        self.joints[tuple(pairs.T)] = self.joints[tuple(pairs.T[::-1])] = self.lines.look(pairs).depth

    def _neighbours(self, links: ndarray) -> ndarray:
        """Pairs, (P, 2), that connect all components."""
        _, means, covariances = self.lines.moments(self.groups)
        radii = self.lines.variances(covariances).sum(1)
        gaps = cdist(means, means, "sqeuclidean") / (radii[:, None] + radii)
        near = np.hstack([order.argsort(1)[:, :_NEIGHBOURS] for order in (gaps, -links / np.sqrt(self.volumes))])
        spanning = np.transpose(minimum_spanning_tree(gaps + 1).nonzero())
        pairs = np.r_[np.c_[self.groups.repeat(near.shape[1]), near.ravel()], spanning]
        pairs = np.unique(np.sort(pairs, 1), axis=0)
        return pairs[pairs[:, 0] < pairs[:, 1]]

    def features(self, pairs: ndarray) -> ndarray:
        """In the order of `COEFFICIENTS`, (P, features)."""
        (first, second), look = pairs.T, self.lines.look(pairs)
        by_chance = self.volumes[first] * self.volumes[second] / self.total
        links, walks = np.log((self.flows[:, first, second] + 0.5) / by_chance)
        joint = np.minimum(self.joints[first, second], _DEEPEST) * np.sqrt(self.counts[pairs].min(1) / _ROWS_A_UNIT)
        features = {
            "constant": np.ones(len(pairs)),
            "links": links,
            "island": np.maximum(walks, 0),
            "separation": np.log(look.separation.clip(_LEAST_SEPARATION, _MOST_SEPARATION)),
            "dip": np.log1p(np.maximum(look.z - _LEVEL_Z, 0)),
            "joint": np.log1p(joint),
        }
        return np.stack([features[name] for name in COEFFICIENTS], 1)

    def joins(self, judge: Judge | None = None) -> list[Join]:
        """Join the two groups that are likeliest to be one, until one is left.

        A join's clarity is the odds against it, or against an earlier one that it builds on if those are higher.
        """
        judge, odds, joins, level = judge or _fitted, np.full(self.joints.shape, np.inf), [], -math.inf
        pairs = np.argwhere(np.triu(np.isfinite(self.joints)))
        while len(pairs):
            odds[tuple(pairs.T)] = judge(self, pairs)
            kept, gone = sorted(map(int, np.unravel_index(odds.argmin(), odds.shape)))
            level = max(level, odds.min())
            joins.append(Join(kept, gone, float(self.joints[kept, gone]), math.exp(level)))
            self._join(kept, gone)
            odds[[kept, gone]] = odds[:, [kept, gone]] = np.inf
            pairs = np.array([(kept, other) for other in np.flatnonzero(np.isfinite(self.joints[kept]))])
        return joins

    def _join(self, kept: int, gone: int) -> None:
        self.lines.join(kept, gone)
        self.groups[self.groups == gone] = kept
        for sums in (self.counts, self.volumes, *self.flows, *(flow.T for flow in self.flows)):
            sums[kept] += sums[gone]
        self.joints[kept] = self.joints[:, kept] = self.joints[[kept, gone]].min(0)
        self.joints[gone] = self.joints[:, gone] = self.joints[kept, kept] = np.inf


def _fitted(linkage: Linkage, pairs: ndarray) -> ndarray:
    return linkage.features(pairs) @ np.array(list(COEFFICIENTS.values()))
