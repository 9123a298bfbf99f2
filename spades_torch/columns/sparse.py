"""Columns that are mostly one value: counts of words or genes, rectified units, sparse codes and dead units."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from ..data.arrays import to_numpy
from .scale import Tallies

_OFTEN, _SEVERAL = 0.2, 3  # the share of a column on one value, and how many such values make a row sparse
_MANY = 10  # distinct values make a column a measurement, and so many rows off its mode tell its scale
_LEAST_SHARE = 0.003  # of the mean square of such a column, as a variance


class Modes(NamedTuple):
    """How each column's values lie about its commonest one. Each is (D,), in the user's units."""

    shares: ndarray  # of the rows on it; 0 for a code, and where that is not often
    others: ndarray  # the weight of the other rows
    squares: ndarray  # the mean squared distance of all rows from it
    rounding: ndarray  # the variance of rounding to the gap between it and the next value

    @classmethod
    def of(cls, tallies: Tallies) -> "Modes":
        (most, places), total = tallies.weights.max(1), tallies.weights.sum(1)
        measured = (tallies.sizes >= _MANY) | (tallies.sizes > 1 + (total - most) / 2)  # the others seldom repeat
        shares = most / total * ((most > _OFTEN * total) & measured & (tallies.sizes > 1))
        gaps = (tallies.values - tallies.values.gather(1, places[:, None])).square_()
        squares = (gaps * tallies.weights).sum(1) / total
        rounding = gaps.masked_fill_(gaps == 0, torch.inf).amin(1).nan_to_num(posinf=0) / 12
        return cls(*to_numpy(torch.stack([shares, total - most, squares, rounding])))

    @property
    def are_sparse(self) -> bool:
        """Whether a row has several such values. Draws from a censored tail would then bury what the columns share."""
        return self.shares.sum() > _SEVERAL

    def bounded(self, floor: ndarray, variances: ndarray, n: float, sparse: bool) -> ndarray:
        """The least variances, from those that the columns' grids set."""
        inflated, varies = self.shares > 0, self.squares > 0
        if sparse:  # with less, components would make spikes of the commonest value
            floor = np.maximum(floor, np.maximum(self.rounding, inflated * _LEAST_SHARE * self.squares))
        floor = np.where(inflated, np.minimum(floor, self.squares), floor)
        # A column that has hardly varied in n rows may vary in the next, for all we know as much as the others do.
        usual = np.exp(np.log((np.where(inflated, self.squares / (1 - self.shares), variances) / n)[varies]).mean())
        return np.maximum(floor, (self.others < min(_MANY, n / _MANY)) * varies.mean() * usual)
