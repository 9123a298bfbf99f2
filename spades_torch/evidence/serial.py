"""Tell whether neighbouring rows depend on each other, as those of a time series do.

Of independent values, two in three are a turning point, whatever their law. Of a random walk's, half are. Sorting a
table by group hardly changes that share.
"""

import math

from torch import Tensor

_FEW_TURNS = 0.56  # about those of an autocorrelation of 0.65, at which five rows are worth one
_CLEARLY = 5.0  # standard errors below two thirds
_STEADY = 0.25  # the median squared step over the mean one. Normal steps have 0.45, and jumps between groups far less.
_ONE_WAY = 0.15  # if the share of rising steps is farther than this from a half, the column is sorted or a counter


def independent_share(head: Tensor | None) -> float:
    """What one of these consecutive rows, (n, d), is worth in independent rows, by the median column."""
    shares = [
        share
        for column in (() if head is None else head.T)
        if (share := _of_column(column[~column.isnan()])) is not None
    ]
    return sorted(shares)[len(shares) // 2] if shares else 1.0


def _of_column(values: Tensor) -> float | None:
    steps = values.diff()
    rises = (steps[steps != 0] > 0).double()
    if len(rises) < 3 or abs(rises.mean() - 0.5) > _ONE_WAY:
        return None
    turns, error = float(rises.diff().abs().mean()), math.sqrt(8 / 45 / len(rises))
    if turns > min(_FEW_TURNS, 2 / 3 - _CLEARLY * error):
        return 1.0
    size = steps.abs().max()
    squares = (steps / size).square()
    if squares.median() < _STEADY * squares.mean():
        return 1.0
    unexplained = min(1.0, float(squares.mean() / (values / size).var()) / 2)  # 1 − ρ
    return unexplained / (2 - unexplained)
