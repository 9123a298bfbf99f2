"""Tell whether neighbouring rows depend on each other, as those of a time series do.

Of independent values, two in three are a turning point, whatever their law. Of a random walk's, half are. Sorting a
table by group hardly changes that share.
"""

import math

import numpy as np
from numpy import ndarray

HEAD = 2048, 8  # the first rows and columns that are looked at
_FEW_TURNS = 0.56  # about those of an autocorrelation of 0.65, at which five rows are worth one
_CLEARLY = 5.0  # standard errors below two thirds
_ONE_WAY = 0.15  # if the share of rising steps is farther than this from a half, the column is sorted or a counter


def independent_share(head: ndarray) -> float:
    """What one of these consecutive rows, (n, d), is worth in independent rows, by the median column."""
    shares = [share for column in head.T if (share := _of_column(column[~np.isnan(column)])) is not None]
    return float(np.sort(shares)[len(shares) // 2]) if shares else 1.0


def _of_column(values: ndarray) -> float | None:
    steps = np.diff(values)
    rises = steps[steps != 0] > 0
    if len(rises) < 3 or abs(rises.mean() - 0.5) > _ONE_WAY:
        return None
    turns, error = (rises[1:] != rises[:-1]).mean(), math.sqrt(8 / 45 / len(rises))
    if turns > min(_FEW_TURNS, 2 / 3 - _CLEARLY * error):
        return 1.0
    size = np.abs(steps).max()
    unexplained = min(1.0, ((steps / size) ** 2).mean() / (values / size).var() / 2)  # 1 − ρ
    return unexplained / (2 - unexplained)
