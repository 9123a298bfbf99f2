"""What an update needs of earlier rows beyond the mixture, and how their censored values were drawn."""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from .packed import pack, unpack


class Memory(NamedTuple):
    """On the warped scale."""

    floor: ndarray  # (d,): the least variance, which each column's resolution sets
    waiting: ndarray  # (m, d): stand-ins for strange rows that no component has taken in
    weights: ndarray  # (m, 2): their weights, and the part of those that no search has seen
    guided: bool | None = None  # whether the mixture sets the depths of censored values; None without piles

    @classmethod
    def empty(cls, floor: ndarray, guided: bool | None = None) -> "Memory":
        return cls(floor, np.zeros((0, len(floor))), np.zeros((0, 2)), guided)

    def export(self) -> dict[str, Any]:
        return {name: pack(getattr(self, name)) for name in ("floor", "waiting", "weights")} | {"guided": self.guided}

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "Memory":
        return cls(unpack(saved["floor"]), unpack(saved["waiting"]), unpack(saved["weights"]), saved["guided"])
