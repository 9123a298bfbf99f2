"""What SPADES asks of a dictionary."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor, nn

from ..data.arrays import as_rows, full_precision
from ..data.batches import Batches
from ..data.tally import Tally
from .statistics import Statistics

CACHE_VALUES = 2**16  # values in a block that stays in a core's cache
DEVICE_VALUES = 2**24  # values in a block on an accelerator, where launches cost more than memory
MAX_DENSE_ATOMS = 20_000  # a dense Gram matrix of this many atoms takes 3.2 GB


def block_rows(rows: Tensor, values_per_row: int) -> int:
    return max(1, (CACHE_VALUES if rows.device.type == "cpu" else DEVICE_VALUES) // values_per_row)


class Dictionary(nn.Module, ABC):
    """M square-integrable functions f_j on R^d, called atoms.

    A new family passes its `size` and `dim` to this constructor and defines `forward` and `gram`. It may add
    `sup_norms`, which the paper's penalties need, and set `is_density` if every atom is a probability density.
    """

    is_density = False
    _orthonormal = False
    _gram_by_rows = False
    _estimates = False  # whether every atom estimates the same density
    _anchor: Tensor

    def __init__(self, size: int, dim: int = 1) -> None:
        super().__init__()
        self._size, self.dim = size, dim
        self.register_buffer("_anchor", torch.empty(0, device="cpu"), persistent=False)  # follows `.to(device)`

    def __len__(self) -> int:
        return self._size

    def __call__(self, x: Any) -> Tensor:
        """The atoms' values at rows x, (n, M). A 1-D input is one column."""
        with full_precision():
            return super().__call__(self._rows(x))

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """The atoms' values, (n, M), at checked rows x, (n, d)."""

    @abstractmethod
    def gram(self) -> Tensor:
        """The inner products ⟨f_i, f_j⟩, (M, M), in float64."""

    def norms(self) -> Tensor:
        """The L2 norms ‖f_j‖, (M,)."""
        return self.gram().diagonal().double().sqrt()

    def sup_norms(self) -> Tensor:
        """L_j = ‖f_j‖∞, (M,)."""
        raise NotImplementedError(f"This needs the atoms' largest values: define {type(self).__name__}.sup_norms().")

    @torch.no_grad()
    def statistics(self, X: Any, sample_weight: Any = None) -> Statistics:
        """One blocked pass over an array, a `.npy` path or a loader. No n × M array is held."""
        nothing = self._anchor.new_zeros(len(self), dtype=torch.float64)
        total = Statistics(nothing, nothing, Tally())
        for rows, weights in Batches(X, sample_weight):
            part = self._statistics(rows, weights)
            total = total + part if total._tally.rows else part
        return total

    def _rows(self, x: Any) -> Tensor:
        """Checked rows. Tensors keep their device; anything else goes to the dictionary's."""
        on_host = not isinstance(x, Tensor) or x.device.type == "cpu"
        return as_rows(x, self._anchor.device if on_host else None, self.dim)

    def _statistics(self, rows: Tensor, weights: Tensor) -> Statistics:
        rows = self._rows(rows)
        with full_precision():
            return Statistics(*self._sums(rows, weights.to(rows.device)), Tally.of(weights))

    def _sums(self, rows: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        first, second = weights.new_zeros(2, len(self))
        size = max(16, block_rows(rows, len(self)))
        for block, w in zip(rows.split(size), weights.split(size)):
            values = self.forward(block.double()).double()
            first += w @ values
            second += w @ values.square()
        return first, second

    def _values(self, rows: Tensor, index: Tensor) -> Tensor:
        """The values of some atoms, (n, len(index)), in float64."""
        blocks = rows.double().split(max(16, block_rows(rows, len(self))))
        return torch.cat([self.forward(block)[:, index].double() for block in blocks])

    def _combine(self, rows: Tensor, weights: Tensor) -> Tensor:
        """Σ_j weights_j f_j(x), (n,)."""
        index = weights.nonzero()[:, 0]
        blocks = rows.split(max(4096, block_rows(rows, len(index) + 1)))
        return torch.cat([self._values(block, index) @ weights[index] for block in blocks])

    def _proper_density(self, rows: Tensor, weights: Tensor) -> Tensor:
        """The estimate with these weights as a non-negative function that integrates to 1, (n,)."""
        if not self.is_density or (weights < 0).any():
            raise ValueError("A proper density needs wavelets, or probability densities fitted with nonnegative=True.")
        if not weights.any():
            raise ValueError("No atom was selected, so there is no density. Lower the penalty.")
        return self._combine(rows, weights / weights.sum())

    def _correlations(self, index: Tensor) -> Tensor:
        """Rows `index` of the unit-norm atoms' Gram matrix, for families that set `_gram_by_rows`."""
        raise NotImplementedError

    def _needs_sample_size(self) -> bool:
        return False

    def _set_sample_size(self, n: float) -> None:
        """Settle whatever the family chooses from n."""

    def _check_dense(self) -> None:
        if len(self) > MAX_DENSE_ATOMS:
            raise ValueError(
                f"A dense Gram matrix of {len(self)} atoms would take {8 * len(self) ** 2 / 1e9:.0f} GB; the limit is "
                f"{MAX_DENSE_ATOMS} atoms. Use fewer, or call Spades, which computes only the columns that it needs."
            )

    def extra_repr(self) -> str:
        return f"atoms={self._size}, dim={self.dim}"
