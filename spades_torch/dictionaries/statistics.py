"""All that the SPADES criterion needs to know of the data."""

from dataclasses import dataclass

from torch import Tensor

from ..data.tally import Tally


@dataclass(frozen=True)
class Statistics:
    """Weighted sums of every atom and of its square over some rows. Those of two batches add with `+`."""

    _sum: Tensor
    _sum_square: Tensor
    _tally: Tally

    @property
    def mean(self) -> Tensor:
        """b_j, the mean of f_j(X_i), (M,)."""
        self._tally.check()
        return self._sum / self._tally.weight

    @property
    def mean_square(self) -> Tensor:
        """The mean of f_j(X_i)², (M,)."""
        self._tally.check()
        return self._sum_square / self._tally.weight

    @property
    def n(self) -> float:
        """The sample size: rows, the sum of whole-number weights, or Kish's effective size."""
        return self._tally.n

    def __add__(self, other: "Statistics") -> "Statistics":
        if not isinstance(other, Statistics):
            return NotImplemented
        if self._sum.shape != other._sum.shape:
            raise ValueError(f"Statistics of {len(self._sum)} and of {len(other._sum)} atoms cannot be added.")
        return Statistics(self._sum + other._sum, self._sum_square + other._sum_square, self._tally.join(other._tally))

    def __radd__(self, other: int) -> "Statistics":
        return self if other == 0 else NotImplemented  # lets the built-in `sum` start from 0
