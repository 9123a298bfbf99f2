"""Groups of components while they are joined: which two are nearest, and the features of a pair."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from .joints import Joints
from .neck import Shapes

# Each feature stops changing where nothing more can be learnt from it.
_DEEPEST, _CLEAREST = 6.0, 20.0  # a dip in log-density, and that times the root of its rows
_ROWS_A_UNIT = 16  # with so many rows, a dip's depth is about its z-score
_LEVEL_Z = 1.5  # a level density shows such a dip by chance
_GULF = 7.0  # in widths: twice what a cut through a level group leaves
_MOST_CONTRAST = 4.0  # in log-density
_AMPLE_ROWS = 40  # a component with fewer can wrap itself so tightly round them that none is in doubt
_LITTLE = 0.01  # of the flow that chance would give, and twice that of the rows; any less is the same
_ROOMY, _WIDE = 6, 20  # columns. In few, groups are often curves and plateaus, and little flows across any cut.
_PLANAR_FLOW = 0.3  # what the flow counts for in the order of the joins there


class Features(NamedTuple):
    """Of two neighbouring groups. Nearly all are logarithms; see docs/clusters.md."""

    constant: float
    valley: float
    dip: float
    neck: float
    waist: float
    steep: float
    overlap: float
    flow: float
    scant: float
    pieces: float
    planar: float


class Groups:
    """They start as the K components, and each has the number of one of its members.

    Args:
        overlaps: (K, K), as in `Cloud`.
        flows: (K, K), as in `Cloud.flows`.
        columns: of the table.
    """

    def __init__(self, joints: Joints, shapes: Shapes, overlaps: ndarray, flows: ndarray, columns: int) -> None:
        self.joints, self.shapes, self.columns = joints, shapes, columns
        self.owners, self.ends = np.arange(len(flows)), joints.pairs.T  # the groups at each joint, (2, P)
        self._peaks, self._overlaps, self._flows = joints.peaks.copy(), overlaps.copy(), flows / flows.sum()
        self._counts, self._volumes = np.maximum(shapes.counts, 1), self._flows.sum(1) + 1e-100
        self._gulfs = np.log(np.maximum(joints.separations / _GULF, 1))

    def in_order(self) -> ndarray:
        """The joints between two groups, nearest first: by the valley and the flow, and beyond a gulf by its width."""
        depths, rows, flows = self._at(np.arange(len(self._gulfs)))
        flows *= 1 - (1 - _PLANAR_FLOW) * self._short_of(_WIDE)
        gaps = np.minimum(_clearness(depths, rows), math.log1p(_CLEAREST)) - flows + _DEEPEST * self._gulfs
        order = np.lexsort((self.joints.separations, gaps))
        return order[np.not_equal(*self.ends)[order]]

    def depth(self, joint: int) -> float:
        return float(self._at(joint)[0])

    def features(self, joint: int) -> Features:
        (a, b), (depth, rows, flow) = self.ends[:, joint], self._at(joint)
        neck, waist = self.shapes.neck_and_waist(self.owners == a, self.owners == b)
        return Features(
            constant=1.0,
            valley=_clearness(depth, rows) + 2 * self._gulfs[joint],  # depth grows as the distance squared
            dip=math.log1p(max(self.joints.z[joint] - _LEVEL_Z, 0.0)),
            neck=_clearness(neck, rows),
            waist=_clearness(waist * (depth > 0), rows),  # it can only confirm a valley
            steep=min(abs(self._peaks[a] - self._peaks[b]), _MOST_CONTRAST) * min(_MOST_CONTRAST * depth, 1.0),
            overlap=math.log1p(self._overlaps[a, b] / rows / (2 * _LITTLE)),
            flow=float(flow),
            scant=math.log(max(_AMPLE_ROWS / rows, 1.0)),
            pieces=math.log(np.count_nonzero((self.owners == a) | (self.owners == b))),
            planar=self._short_of(_ROOMY),
        )

    def join(self, joint: int) -> None:
        kept, gone = self.ends[:, joint]
        self._peaks[kept] = self._peaks[[kept, gone]].max()
        for sums in (self._counts, self._volumes, self._flows, self._flows.T, self._overlaps, self._overlaps.T):
            sums[kept] += sums[gone]
        self.owners[self.owners == gone] = kept
        self.ends = self.owners[self.joints.pairs.T]

    def _at(self, joints: ndarray | int) -> tuple[ndarray, ndarray, ndarray]:
        """The fall from the lower peak to the saddle, the smaller group's rows, and the log of the flow over chance."""
        a, b = ends = self.ends[:, joints]
        depths = np.maximum(self._peaks[ends].min(0) - self.joints.saddles[joints], 0)
        return depths, self._counts[ends].min(0), np.log(self._flows[a, b] / self._volumes[ends].prod(0) + _LITTLE)

    def _short_of(self, enough: int) -> float:
        """From 1 in two columns, down to 0 in `enough`."""
        return min(max(math.log(enough / self.columns) / math.log(enough / 2), 0.0), 1.0)


def _clearness(depth: ndarray | float, rows: ndarray) -> Any:
    return np.log1p(np.minimum(depth, _DEEPEST) * np.sqrt(rows / _ROWS_A_UNIT))
