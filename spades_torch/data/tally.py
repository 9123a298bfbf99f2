"""Count weighted rows."""

from typing import NamedTuple

from torch import Tensor


class Tally(NamedTuple):
    """What the sample size needs to know of the weights."""

    rows: int = 0
    weight: float = 0.0
    square: float = 0.0
    fractional: bool = False

    @classmethod
    def of(cls, weights: Tensor) -> "Tally":
        fractional = bool((weights != weights.round()).any())
        return cls(len(weights), float(weights.sum()), float(weights @ weights), fractional)

    def join(self, other: "Tally") -> "Tally":
        fractional = self.fractional or other.fractional
        return Tally(self.rows + other.rows, self.weight + other.weight, self.square + other.square, fractional)

    @property
    def n(self) -> float:
        """Whole-number weights count as repeated rows. Others are relative, with Kish's effective size."""
        self.check()
        return self.weight**2 / self.square if self.fractional else self.weight

    def check(self) -> None:
        if self.rows == 0:
            raise ValueError("The data have no rows (0 samples).")
        if self.weight == 0:
            raise ValueError("Every sample_weight is zero: at least one weight must be positive.")
        if not 0 < self.square < float("inf"):
            raise ValueError("sample_weight is too large or too small to square: rescale it.")
