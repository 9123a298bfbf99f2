"""Groups of components while they are joined, and the features of two neighbouring ones."""

import math

import numpy as np
from numpy import ndarray

from .cloud import Cloud, Links
from .joints import Joints
from .lines import Lines

Features = dict[str, ndarray]  # each (P,), and nearly all logarithms; see docs/clusters.md

# A table counts as narrow up to the first width, as wide from the second, and in between as a little of each.
NARROW, WIDE = 4, 12

# Each feature stops changing where nothing more can be learnt from it.
_DEEPEST = 6.0  # in log-density
_ROWS_A_UNIT = 16  # with so many rows, a valley's depth is about its z-score
_AMPLE_ROWS = 40  # a component with fewer can wrap itself so tightly round them that none is in doubt
_LEVEL_Z = 1.5  # a level density shows such a dip by chance
_LEAST_SEPARATION, _MOST_SEPARATION = 0.5, 30.0  # in widths
_GULF = 7.0  # in widths: twice what a cut through a level group leaves between its sides
_MOST_STRETCH = 1.5
_STOUT, _THREAD = 1.0, 3.0  # in log-length over width. Chance leaves gaps in a thread, and none of its rows in doubt.
_SOME_OVERLAP = 0.02  # a fitted mixture understates overlaps, so smaller ones are all alike
_LONG_WALK = 64  # steps along links, after which only an island still holds a walker
_SLOW_MIXING = 0.25  # a spectral gap; with a smaller one, some part of the graph holds a walker


def wideness(d: int) -> float:
    return float(np.clip(math.log(d / NARROW) / math.log(WIDE / NARROW), 0, 1))


class Groups:
    """They start as the components, behind which are `counts` independent rows. Each has a member's number."""

    def __init__(self, joints: Joints, counts: ndarray) -> None:
        k, (first, second) = len(counts), joints.pairs.T
        self.joints, self.peaks, self.counts, self.total = joints, joints.peaks.copy(), counts.copy(), counts.sum()
        self.of_component, self.pieces = np.arange(k), np.ones(k)
        self.highest = np.full((k, k), -1)  # the joint with the highest saddle between two groups, if they touch
        self.highest[first, second] = self.highest[second, first] = np.arange(len(first))
        self._saddles = np.r_[joints.saddles, -np.inf]

    def depths(self, pairs: ndarray) -> ndarray:
        """From the lower peak down to the highest saddle."""
        return np.maximum(self.peaks[pairs].min(1) - self._saddles[self.highest[tuple(pairs.T)]], 0)

    def features(self, pairs: ndarray) -> Features:
        rows, z = np.maximum(self.counts[pairs].min(1), 1), self.joints.z[self.highest[tuple(pairs.T)]]
        return {
            "constant": np.ones(len(pairs)),
            "valley": np.log1p(np.minimum(self.depths(pairs), _DEEPEST) * np.sqrt(rows / _ROWS_A_UNIT)),
            "dip": np.log1p(np.maximum(z - _LEVEL_Z, 0)),
            "pieces": np.log(self.pieces[pairs].sum(1)),
            "fewer": np.log(self.pieces[pairs].min(1)),
            "share": np.log(rows / self.total),
            "rows": np.log(rows),
            "scant": np.log(np.maximum(_AMPLE_ROWS / rows, 1)),
            "components": np.full(len(pairs), math.log(len(self.counts))),
        }

    def join(self, kept: int, gone: int) -> None:
        self.of_component[self.of_component == gone] = kept
        self.peaks[kept] = self.peaks[[kept, gone]].max()
        self.counts[kept] += self.counts[gone]
        self.pieces[kept] += self.pieces[gone]

        ours, theirs = self.highest[[kept, gone]]
        self.highest[kept] = self.highest[:, kept] = np.where(self._saddles[ours] < self._saddles[theirs], theirs, ours)
        self.highest[gone] = self.highest[:, gone] = self.highest[kept, kept] = -1


class LinkedGroups(Groups):
    """With the features that only the rows' neighbours can give."""

    def __init__(self, joints: Joints, counts: ndarray, cloud: Cloud, links: Links) -> None:
        super().__init__(joints, counts)
        self.lines, self.wide = Lines(cloud), wideness(cloud.points.shape[1])
        self.thin = (1 - self.wide) * (self.lines.slendernesses().clip(_STOUT, _THREAD) - _STOUT)
        mutual, far = (table + np.eye(len(counts)) for table in links)  # so that a walk can always go on
        volumes = far.sum(1)
        walks = volumes[:, None] * np.linalg.matrix_power(far / volumes[:, None], _LONG_WALK)
        self.tables = np.stack([mutual, walks, cloud.overlaps])
        self.volumes = self.tables[:2].sum(2)
        self.totals = self.volumes.sum(1, keepdims=True)
        self.gap = 1 - np.linalg.eigvalsh(far / np.sqrt(np.outer(volumes, volumes)))[-2]

    def features(self, pairs: ndarray) -> Features:
        (first, second), ones = pairs.T, np.ones(len(pairs))
        by_chance = self.volumes[:, first] * self.volumes[:, second] / self.totals
        links, walks = np.log((self.tables[:2, first, second] + [[0.5], [1e-9]]) / by_chance)
        overlaps = np.log1p(self.tables[2, first, second] / np.maximum(self.counts[pairs].min(1), 1) / _SOME_OVERLAP)
        separations = self.lines.separations(pairs).clip(_LEAST_SEPARATION, _MOST_SEPARATION)
        return super().features(pairs) | {
            "links": links,
            "island": np.maximum(walks, 0),
            "wide island": self.wide * np.maximum(walks, 0),
            "mixing": ones * math.log(max(self.gap / _SLOW_MIXING, 1)),
            "overlap": overlaps,
            "wide overlap": self.wide * overlaps,
            "separation": np.log(separations),
            "gulf": np.log(np.maximum(separations / _GULF, 1)) * (self.wide < 1),  # wider valleys hold it already
            "stretch": self.lines.stretches(pairs).clip(-_MOST_STRETCH, _MOST_STRETCH),
            "thin": self.thin[self.joints.pairs[self.highest[first, second]]].min(1),
            "wide": ones * self.wide,
        }

    def join(self, kept: int, gone: int) -> None:
        super().join(kept, gone)
        self.lines.join(kept, gone)
        for sums in (self.volumes, self.tables, self.tables.transpose(0, 2, 1)):
            sums[:, kept] += sums[:, gone]
