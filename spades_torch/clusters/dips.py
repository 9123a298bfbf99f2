"""Ask the rows whether there is a dip between two sets of components.

Gaussians that tile a plateau or a curve ripple, and the rows do not. So the rows are projected on the direction that
parts the two sets best, and counted in windows at the two means and between them.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy.special import xlogy
from torch import Tensor

from ..data.arrays import to_numpy
from ..data.quantiles import running_sum
from ..em.gaussians import Gaussians
from ..em.rows import Rows

_MARKS = np.linspace(0, 1, 17)  # from one mean to the other; a valley runs from any mark to any at least two later
_STARTS, _STOPS = np.triu_indices(len(_MARKS), 2)
_REACHES = np.array([0.4, 0.8, 1.3])  # half a window at a mean, in widths: narrow for a peak, wide for a plateau
_LEAST_DEPTH = 0.1  # in log-density; enough rows would confirm any ripple
_MEMBER = 0.01  # the least responsibility of a row that is counted
_TUBE = 1.0  # a tube's squared radius exceeds d by this, so that it holds most rows of the two sets
_FINE_GRID = 0.01  # of the gap; the cells of a coarser grid could pose as dips, so its rows are blurred


class Axis(NamedTuple):
    """The line from the first set's mean, at 0, to the second's, at 1."""

    origin: ndarray
    gap: ndarray
    direction: ndarray  # (Σ₁ + Σ₂)⁻¹ gap, scaled
    widths: ndarray  # (2,): of the two sets along it
    white: ndarray  # whitens the mean of their covariances

    @classmethod
    def of(cls, mixture: Gaussians, first: ndarray, second: ndarray) -> "Axis":
        one, other, form = mixture.pooled(first[None]), mixture.pooled(second[None]), mixture.estimable
        gap = other.means[0] - one.means[0]
        white = form.factors((one.covariances + other.covariances) / 2)[0]
        direction = form.whiten_back(white, form.whiten(white, gap[:, None]))[:, 0]
        direction /= max(direction @ gap, 1e-300)
        variances = form.seen_along(np.r_[one.covariances, other.covariances], direction[:, None])
        return cls(one.means[0], gap, direction, np.sqrt(variances.ravel()) + 1e-12, white)

    @property
    def separation(self) -> float:
        """The distance between the means, in widths."""
        return float(np.mean(self.widths**2) ** -0.5)


class Witness:
    """`grid` is the least variance that each column's resolution sets, (d,)."""

    def __init__(self, rows: Rows, mixture: Gaussians, grid: ndarray) -> None:
        self.rows, self.mixture, self.grid = rows, mixture, grid
        self.shares = rows.posterior(mixture)[1]
        self._heard: dict[tuple[bytes, bytes, bool], float] = {}

    def evidence(self, first: ndarray, second: ndarray, with_strangers: bool = False) -> float:
        """Twice the log-likelihood ratio of a valley against a level density, on the side where that is weaker.

        `with_strangers` also counts the rows of other components in a tube around the axis. Without them, a third
        component that takes rows from the joint would leave a false dip.
        """
        key = (*sorted([first.tobytes(), second.tobytes()]), with_strangers)
        if key not in self._heard:
            axis = Axis.of(self.mixture, first, second)
            membership = self.shares[self.rows.tensor(np.r_[first, second])].sum(0)
            if with_strangers:
                membership = torch.maximum(membership, self._in_tube(axis))
            self._heard[key] = _valley(*self._count(axis, membership), axis.widths)  # type: ignore[index]
        return self._heard[key]  # type: ignore[index]

    def _in_tube(self, axis: Axis) -> Tensor:
        form, tensor = self.mixture.form, self.rows.tensor
        white = form.whiten(tensor(axis.white), self.rows.columns - tensor(axis.origin)[:, None])
        along = form.whiten(axis.white, axis.gap[:, None])[:, 0]
        places = tensor(along / max(np.linalg.norm(along), 1e-300)) @ white
        return (white.square_().sum(0) - places.square() < self.mixture.dim + _TUBE).double()

    def _count(self, axis: Axis, membership: Tensor) -> tuple[ndarray, ndarray]:
        """The independent rows up to each mark, and in the windows at each mean, (2, reaches)."""
        held = (membership > _MEMBER).nonzero()[:, 0]
        rows, reaches = self.rows[held], np.outer(axis.widths, _REACHES)
        places = rows.tensor(axis.direction) @ rows.columns - float(axis.direction @ axis.origin)
        weights = rows.weights * membership[held]
        weights = weights * (weights.sum() / (weights @ rows.extras[1]).clamp(min=1e-300))
        means = np.array([[0], [1]])
        edges = rows.tensor(np.r_[_MARKS, (means - reaches).ravel(), (means + reaches).ravel()])
        blur = math.sqrt(axis.direction**2 @ self.grid)
        if blur > _FINE_GRID:
            below = torch.special.ndtr((edges[:, None] - places) / blur) @ weights
        else:
            edges, order = edges.sort()
            cells = weights.new_zeros(len(edges) + 1).index_add_(0, torch.bucketize(places, edges), weights)
            below = running_sum(cells)[order.argsort()]
        marks, starts, stops = np.split(to_numpy(below), [len(_MARKS), len(_MARKS) + reaches.size])
        return marks, (stops - starts).reshape(reaches.shape)


def _valley(marks: ndarray, peaks: ndarray, widths: ndarray) -> float:
    """The best evidence of any valley against the best window on either side."""
    low, low_length = np.maximum(marks[_STOPS] - marks[_STARTS], 0), _MARKS[_STOPS] - _MARKS[_STARTS]
    high, high_length = np.maximum(peaks, 0)[..., None], 2 * np.outer(widths, _REACHES)[..., None]
    level = (low + high) / (low_length + high_length) + 1e-200
    ratios = 2 * (xlogy(high, high / high_length / level) + xlogy(low, low / low_length / level))
    deep = high / high_length > math.exp(_LEAST_DEPTH) * low / low_length
    return float((ratios * deep).max(1).min(0).max())
