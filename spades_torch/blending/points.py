"""The rows as the search for a blend needs them."""

from functools import cached_property

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..data.arrays import to_numpy
from ..em.criterion import Criterion
from ..em.forms.blended import Shared
from ..em.forms.spikes import like
from ..em.rows import Rows

_COARSE = 1e-4  # a column whose floor is a smaller share of its variance counts as continuous
_BLOCK_ROWS = 2048  # are whitened at a time, so that no temporary is as large as all rows


class Points:
    """Standardised rows without gaps, and the `floor`, (d,), of each column's variance.

    If the rows have `classes`, (n,), each component holds rows of only one.
    """

    def __init__(self, rows: Rows, floor: ndarray, criterion: Criterion, classes: Tensor | None = None) -> None:
        self.classes = classes
        self.rows, self.values, self.floor, self.criterion = rows, rows.columns.T, floor, criterion
        self.weights, self.inflation, self.backgrounds = rows.extras
        self.evidence = self.weights / self.inflation
        self.usual_inflation = float(self.weights @ self.inflation / self.weights.sum())
        self._white: tuple[Shared, Tensor] | None = None

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def variances(self) -> ndarray:
        """Of the columns over all rows, (d,)."""
        shares = self.weights / self.weights.sum()
        return np.maximum(to_numpy(shares @ (self.values - shares @ self.values).square_()), self.floor)

    @cached_property
    def coarse(self) -> tuple[ndarray, Tensor]:
        """The columns that lie on a grid, (c,), and their values, (n, c)."""
        columns = np.flatnonzero(self.floor > _COARSE * self.variances)
        return columns, self.values[:, like(self.values, columns)].contiguous()

    def white(self, shared: Shared) -> Tensor:
        """The rows as the shared matrix whitens them, (n, d). Only the latest are kept."""
        if self._white is None or self._white[0] is not shared:
            self._white = None
            white = torch.empty_like(self.values, memory_format=torch.contiguous_format)
            for block, rows in zip(white.split(_BLOCK_ROWS), self.values.split(_BLOCK_ROWS)):
                block.copy_(shared.whiten(rows))
            self._white = shared, white
        return self._white[1]
