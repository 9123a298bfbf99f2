"""Ask the rows whether there is a dip between two sets of components.

Gaussians that tile a plateau or a curve ripple, and the rows do not. So the rows are projected on the direction that
parts the two sets best, and counted in windows at the two means and between them.
"""

import math

import numpy as np
import torch
from numpy import ndarray
from scipy.special import xlogy
from torch import Tensor

from ..data.arrays import to_numpy
from ..data.quantiles import running_sum
from ..em.gaussians import Gaussians
from ..em.rows import Rows
from .projection import EMPTY, Axis, Windows, distortion

_LEAST_DEPTH = 0.1  # in log-density; enough rows would confirm any ripple
_MEMBER = 0.01  # the least responsibility of a row that is counted
_TUBE = 1.0  # a tube's squared radius exceeds d by this, so that it holds most rows of the two sets
_FINE_GRID = 0.01  # of the gap; the cells of a coarser grid could pose as dips, so its rows are blurred


class Witness:
    """`grid` is the least variance that each column's resolution sets, (d,)."""

    def __init__(self, rows: Rows, mixture: Gaussians, grid: ndarray) -> None:
        self.rows, self.mixture, self.grid = rows, mixture, grid
        self.shares = rows.posterior(mixture)[1]
        self._counted: dict[tuple[frozenset[bytes], bool], tuple[Axis, Windows]] = {}

    def shows(self, first: ndarray, second: ndarray, needed: float, unbent: bool = False) -> bool:
        """Whether the two sets' rows give this much evidence of a valley: twice the log-likelihood ratio against a
        level density, on the side where that is weaker. With `unbent`, the depth that a bend explains does not count.
        """
        axis, counts = self._windows(first, second, False)
        lengths = axis.lengths
        if _valley(counts, lengths, 0.0) <= needed:
            return False
        return not unbent or _valley(counts, lengths, distortion(axis, self.mixture, np.r_[first, second])) > needed

    def shows_with_strangers(self, first: ndarray, second: ndarray, needed: float) -> bool:
        """The same with the rows of other components in a tube around the axis.

        Without them, a third component that takes rows from the joint leaves a false dip.
        """
        axis, counts = self._windows(first, second, True)
        return _valley(counts, axis.lengths, 0.0) > needed

    def _windows(self, first: ndarray, second: ndarray, with_strangers: bool) -> tuple[Axis, Windows]:
        """The axis, which may run either way, and the rows along it."""
        key = frozenset([first.tobytes(), second.tobytes()]), with_strangers
        if key not in self._counted:
            axis = Axis.of(self.mixture, first, second)
            membership = self.shares[self.rows.tensor(np.r_[first, second])].sum(0)
            if with_strangers:
                membership = torch.maximum(membership, self._in_tube(axis))
            self._counted[key] = axis, self._count(axis, membership)
        return self._counted[key]

    def _in_tube(self, axis: Axis) -> Tensor:
        form, tensor = self.mixture.form, self.rows.tensor
        white = form.whiten(tensor(axis.white), self.rows.columns - tensor(axis.origin)[:, None])
        along = form.whiten(axis.white, axis.gap[:, None])[:, 0]
        places = tensor(along / max(np.linalg.norm(along), 1e-300)) @ white
        return (white.square_().sum(0) - places.square() < self.mixture.dim + _TUBE).double()

    def _count(self, axis: Axis, membership: Tensor) -> Windows:
        """The independent rows in each window."""
        held = (membership > _MEMBER).nonzero()[:, 0]
        rows = self.rows[held]
        places = rows.tensor(axis.direction) @ rows.columns - float(axis.direction @ axis.origin)
        weights = rows.weights * membership[held]
        weights = weights * (weights.sum() / (weights @ rows.extras[1]).clamp(min=1e-300))
        edges = rows.tensor(axis.edges)
        blur = math.sqrt(axis.direction**2 @ self.grid)
        if blur > _FINE_GRID:
            below = torch.special.ndtr((edges[:, None] - places) / blur) @ weights
        else:
            edges, order = edges.sort()
            cells = weights.new_zeros(len(edges) + 1).index_add_(0, torch.bucketize(places, edges), weights)
            below = running_sum(cells)[order.argsort()]
        return Windows.of(to_numpy(below))


def _valley(counts: Windows, lengths: Windows, bend: ndarray | float) -> float:
    """The best evidence of any valley, beyond the depth `bend`, against the best window on either side."""
    low, low_length = counts.valleys, lengths.valleys * np.exp(-bend)
    high, high_length = counts.peaks, lengths.peaks
    level = (low + high) / (low_length + high_length) + EMPTY
    ratios = 2 * (xlogy(high, high / high_length / level) + xlogy(low, low / low_length / level))
    deep = counts.depths(lengths) - bend > _LEAST_DEPTH
    return float((ratios * deep).max(1).min(0).max())
