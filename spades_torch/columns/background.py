"""The density below which a row is an outlier: a faint one, spread evenly over the box that holds the rows."""

import math

import numpy as np
from numpy import ndarray

OUTLIER_ODDS = 1000  # an outlier is rarer than one row in this many times n, spread evenly over the box
SEEN_ENOUGH = 150  # fewer rows say so little about the tails that a far one more likely belongs to them
# In spreads. Rows that fill their box are likelier under it than under any Gaussian, and in many columns that outweighs
# the odds. So the level is never above that of a box with three widths on each side of the centre.
_GAUSSIAN_SIDE = 6.0


def padded_log_sides(sides: ndarray, floor: ndarray) -> ndarray:
    return np.log(np.maximum(sides, 1) + 6 * np.sqrt(floor))


def background_level(sides: ndarray, floor: ndarray, n: float) -> ndarray:
    """The log-density below which a row is an outlier, from the sides of the box."""
    level = -padded_log_sides(sides, floor).sum() - math.log(OUTLIER_ODDS * n) - (SEEN_ENOUGH / n) ** 2
    level -= len(sides) / 2 if n < 1000 else 0  # few rows understate the box
    return np.array(min(level, -len(sides) * math.log(_GAUSSIAN_SIDE)))
