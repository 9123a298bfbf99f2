"""Each column's centre, spread and resolution, measured so that outliers and point masses have little say."""

from typing import NamedTuple

import torch
from numpy import ndarray
from torch import Tensor

from ..data.arrays import to_numpy
from ..data.quantiles import value_at

_STRAYS = 2  # up to this many rows on each side of a column may be outliers; more can be a component
_DECILE_SPAN = 2.56  # standard deviations between a Gaussian's first and last deciles
_RANGE_SPAN = 4  # and about as many across a small sample
_FEW_VALUES = 6  # with no more than these, a column may hold point masses instead of a rounded quantity
_HEAVY = 5  # the rows on a value that make it more than a chance tie
_OFF_GRID = 0.05  # in steps; more than rounding in a file explains
_COARSE_SHARE = 0.02  # of the rows; the coarse end of an uneven grid sets the step if it holds this many


class Description(NamedTuple):
    """Each (D,)."""

    median: ndarray
    spread: ndarray
    step: ndarray
    low: ndarray  # the least and the greatest value but for strays
    high: ndarray


def describe(rows: Tensor, weights: Tensor, n: float) -> Description:
    strays = _STRAYS if n >= 30 else 1 if n >= 10 else 0
    marks = weights.new_tensor([strays, 0.1 * n, 0.5 * n, 0.9 * n, n - strays])
    marks += weights.new_tensor([1, 1, 1, -1, -1]) * 1e-9 * n  # so that rounding cannot decide a tie
    return Description(*to_numpy(torch.stack([_describe(column, weights, marks) for column in rows.T], 1)))


def _describe(column: Tensor, weights: Tensor, marks: Tensor) -> Tensor:
    values, order = column.sort()
    values, repeats = values.unique_consecutive(return_counts=True)
    below = weights[order].cumsum(0)[repeats.cumsum(0) - 1]
    low, lower, median, upper, high = values[torch.searchsorted(below, marks).clamp(max=len(values) - 1)]
    spans = [(upper - lower) / _DECILE_SPAN, (high - low) / _RANGE_SPAN, (values[-1] - values[0]) / _RANGE_SPAN]
    spread = torch.stack(spans)[(torch.stack(spans) > 0).int().argmax()]
    step = _resolution(values, below.diff(prepend=below.new_zeros(1)))
    return torch.stack([median, spread, step.minimum(_RANGE_SPAN * spread), low, high])


def _resolution(values: Tensor, counts: Tensor) -> Tensor:
    """The usual gap between a column's sorted distinct values: its grid step, if it was rounded."""
    if len(values) < 2:
        return values.new_zeros(())
    gaps = values.diff()
    steps = gaps / gaps.min()
    if len(values) <= _FEW_VALUES and (steps - steps.round()).abs().max() > _OFF_GRID and counts.min() >= _HEAVY:
        return gaps.min() / 100
    # A gap counts for the lighter of its two ends, so that one point mass or one outlier has little say.
    mass = torch.minimum(counts[1:], counts[:-1])
    step = value_at(gaps, mass, 0.5 * float(mass.sum()))
    # A grid may be uneven, as logarithms of counts are. Each gap is then much like a neighbour.
    alike, neither = (gaps[1:] / gaps[:-1]).log().abs() < 1, gaps.new_zeros(1, dtype=torch.bool)
    on_grid = (torch.cat([alike, neither]) | torch.cat([neither, alike])) & (mass >= _HEAVY)
    excess = float(mass[on_grid].sum() - _COARSE_SHARE * counts.sum())
    return step.maximum(value_at(gaps[on_grid], mass[on_grid], excess)) if excess > 0 else step
