"""Values such as −9999 or 9.97e36 that an instrument or an export wrote in place of a missing one."""

from typing import NamedTuple

import torch
from torch import Tensor

from .scale import Tallies

_FAR = 3  # times the range of a column's other values
_LEAST_ROWS = 3  # distinct ones; fewer are outliers, or one point mass
_LEAST_VALUES = 10  # in some column beside the fill value; among fewer, it may be a code like the others
_CLEARLY = 5  # standard errors


class Fill(NamedTuple):
    column: int
    value: float


def find_fills(rows: Tensor, tallies: Tallies) -> list[Fill]:
    """The ends of columns that lie far from all other values, in rows that are like any others. Zero is never one.

    Such a value is one in every column that it lies far from, because later rows may have it there.
    """
    values, last = tallies.values, (tallies.sizes[:, None] - 1 - torch.arange(2, device=rows.device)).clamp(min=0)
    (lowest, low), (highest, high) = values[:, :2].T, values.gather(1, last).T
    # Both ends may be fill values, so the range is taken between their neighbours.
    ends, far = torch.stack([lowest, highest]), torch.stack([low - lowest, highest - high]) > _FAR * (high - low).abs()
    far &= (ends != 0) & (tallies.sizes > 1)
    suspects = [Fill(j, float(ends[side, j])) for side, j in far.nonzero().tolist()]
    measured = {fill.value for fill in suspects if tallies.sizes[fill.column] > _LEAST_VALUES}
    known, found = as_gaps([fill for fill in suspects if fill.value in measured], rows), []
    for value in sorted(measured):
        own = [fill for fill in suspects if fill.value == value]
        marked = (rows[:, [fill.column for fill in own]] == value).any(1)
        if marked.sum() >= _LEAST_ROWS and not _are_a_group(known, marked):
            beyond = torch.maximum(low - value, value - high) > _FAR * (high - low).abs()
            found += own + [Fill(j, value) for j in beyond.nonzero()[:, 0].tolist() if Fill(j, value) not in own]
    return found


def _are_a_group(rows: Tensor, marked: Tensor) -> bool:
    """Whether the marked rows clearly differ from the others, by over half a width in some column."""
    centred, own = rows - rows.nanmean(0), rows[marked]
    shifts = (own.nanmean(0) - rows[~marked].nanmean(0)).square() / centred.square().nanmean(0)
    return bool(((shifts > 0.5**2) & (shifts * (~own.isnan()).sum(0) > _CLEARLY**2)).any())


def as_gaps(fills: list[Fill], rows: Tensor) -> Tensor:
    """With NaN for these values, also where single precision has rounded them."""
    rows = rows.clone() if fills else rows
    for column, value in fills:
        rows[:, column].masked_fill_((rows[:, column] / value - 1).abs() < torch.finfo(torch.float32).eps, torch.nan)
    return rows
