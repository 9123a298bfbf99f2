"""Each column's centre, spread and resolution, measured so that outliers and point masses have little say.

Columns are measured in blocks, so that thousands of them take few calls.
"""

from typing import NamedTuple

import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import pad

from ..data.arrays import has_gaps, to_numpy
from ..data.quantiles import in_order, running_sum, value_at

_BLOCK_VALUES = 2**19  # are measured at a time, because that takes a dozen temporaries of their size
_STRAYS = 2  # up to this many rows on each side of a column may be outliers; more can be a component
_ROWS_FOR_ONE_STRAY, _ROWS_FOR_STRAYS = 9.999, 29.999  # 10 and 30, less rounding; fewer rows can spare none
DECILE_SPAN = 2.56  # standard deviations between a Gaussian's first and last deciles
_RANGE_SPAN = 4  # and about as many across a small sample
_FEW_VALUES = 6  # with no more than these, a column may hold point masses instead of a rounded quantity
_HEAVY = 5  # the rows on a value that make it more than a chance tie
_OFF_GRID = 0.05  # in steps; more than rounding in a file explains
_COARSE_SHARE = 0.02  # of the rows; the coarse end of an uneven grid sets the step if it holds this many
_POINT_STEP = 0.01  # the resolution of point masses, as a share of the least gap between them


class Tallies(NamedTuple):
    """Each column's distinct values in rising order, (D, m). Shorter columns repeat their last with no weight."""

    values: Tensor
    weights: Tensor
    sizes: Tensor  # (D,): the number of distinct values
    places: Tensor  # (D, s): where each row's value stands
    present: Tensor  # (D, s): False in a gap, whose place is the last

    @classmethod
    def of(cls, rows: Tensor, weights: Tensor) -> "Tallies":
        blocks = [cls._of_a_block(block, weights) for block in rows.split(_block_columns(len(rows)), 1)]
        if len(blocks) == 1:
            return blocks[0]
        most, parts = max(block.values.shape[1] for block in blocks), [list(part) for part in zip(*blocks)]
        del blocks
        parts[0] = [pad(values[None], (0, most - values.shape[1]), "replicate")[0] for values in parts[0]]
        parts[1] = [pad(sums, (0, most - sums.shape[1])) for sums in parts[1]]
        return cls(*(torch.cat(parts.pop(0)) for _ in cls._fields))

    @classmethod
    def _of_a_block(cls, rows: Tensor, weights: Tensor) -> "Tallies":
        ordered, order = in_order(rows.T.contiguous())
        present = ~rows.T.isnan()
        if has_gaps(rows):
            ordered = ordered.where(
                ~ordered.isnan(), ordered.gather(1, (present.sum(1, keepdim=True) - 1).clamp(min=0))
            )
        ranks = pad(ordered.diff() > 0, (1, 0)).cumsum(1)
        sizes = ranks[:, -1] + 1
        values = ordered[:, -1:].repeat(1, max(2, int(sizes.max()))).scatter_(1, ranks, ordered)
        places = torch.empty_like(ranks).scatter_(1, order, ranks)
        return cls(values, torch.empty(0, device=rows.device), sizes, places, present).weighted(weights)

    def weighted(self, weights: Tensor) -> "Tallies":
        sums = torch.zeros_like(self.values).scatter_add_(1, self.places, weights * self.present)
        return self._replace(weights=sums)

    def at(self, below: Tensor) -> Tensor:
        """The least values up to which the weights add up to `below`, (D, q)."""
        places = torch.searchsorted(running_sum(self.weights), below.contiguous())
        return self.values.gather(1, places.clamp(max=self.values.shape[1] - 1))


class Description(NamedTuple):
    """Each (D,)."""

    median: ndarray
    spread: ndarray
    step: ndarray
    low: ndarray  # the least and the greatest value but for strays
    high: ndarray


def _block_columns(rows: int) -> int:
    return max(1, _BLOCK_VALUES // rows)


def describe(tallies: Tallies, weights: Tensor) -> Description:
    varying, step = int((tallies.sizes > 1).sum()), _block_columns(len(weights))
    blocks = (Tallies(*parts) for parts in zip(*(part.split(step) for part in tallies)))
    return Description(*to_numpy(torch.cat([_described(block, weights, varying) for block in blocks], 1)))


def _described(tallies: Tallies, weights: Tensor, varying: int) -> Tensor:
    n = tallies.weights.sum(1, keepdim=True)
    strays = (n >= _ROWS_FOR_ONE_STRAY) + (_STRAYS - 1) * (n >= _ROWS_FOR_STRAYS)
    marks = torch.cat([strays, 0.1 * n, 0.5 * n, 0.9 * n, n - strays], 1)
    marks += weights.new_tensor([1, 1, 1, -1, -1]) * 1e-9 * n  # so that rounding cannot decide a tie
    low, lower, median, upper, high = tallies.at(marks).T
    spread = (upper - lower) / DECILE_SPAN
    for span in (high - low, tallies.values[:, -1] - tallies.values[:, 0]):
        spread = torch.where(spread > 0, spread, span / _RANGE_SPAN)
    step = _resolution(tallies, weights, varying).minimum(_RANGE_SPAN * spread)
    return torch.stack([median, spread, step, low, high])


def _resolution(tallies: Tallies, weights: Tensor, varying: int) -> Tensor:
    """The usual gap between each column's distinct values: its grid step, if it was rounded."""
    gaps, counts = tallies.values.diff(), tallies.weights
    # A gap counts for the lighter of its two ends, so that one point mass or one outlier has little say.
    mass = torch.minimum(counts[:, 1:], counts[:, :-1])
    step = value_at(gaps, mass, 0.5 * mass.sum(1))
    if not (mass >= _HEAVY).any():
        return step
    # A grid may be uneven, as logarithms of counts are. Each gap is then much like a neighbour.
    alike = (gaps[:, 1:] / gaps[:, :-1]).log().abs() < 1
    on_grid = mass * ((pad(alike, (0, 1)) | pad(alike, (1, 0))) & (mass >= _HEAVY))
    excess = on_grid.sum(1) - _COARSE_SHARE * weights.sum()
    step = torch.where(excess > 0, step.maximum(value_at(gaps, on_grid, excess)), step)
    least = gaps.where(gaps > 0, torch.inf).amin(1)
    return torch.where(_holds_points(tallies, gaps / least[:, None], weights, varying), _POINT_STEP * least, step)


def _holds_points(tallies: Tallies, steps: Tensor, weights: Tensor, varying: int) -> Tensor:
    """Whether each column's few values are point masses, and not the cells of a grid, (D,).

    They are if they fit no grid. They also are if the whole table has just a few rows, each many times, unless those
    are a run of values in one column.
    """
    heavy = tallies.weights.where(tallies.weights > 0, torch.inf).amin(1) >= _HEAVY
    few = (tallies.sizes <= _FEW_VALUES) & (tallies.sizes > 1) & heavy
    off_grid = (steps - steps.round()).abs().amax(1) > _OFF_GRID
    run = len(weights) > 2 and varying == 1
    return few & (off_grid | (len(weights) <= _FEW_VALUES and not run))
