"""What an update needs of earlier rows beyond the mixture, and how their censored values were drawn."""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ..neighbours.crowds import crowds
from .cells import Cells
from .packed import pack, unpack

CROWD = 3  # a saved file holds no summary of fewer rows


class Memory(NamedTuple):
    """On the warped scale."""

    floor: ndarray  # (d,): the least variance, which each column's resolution sets
    spreads: ndarray | None  # (K, d, d) or (K, d): the rows' own covariances, if they are known
    waiting: ndarray  # (m, d): recent strange rows, which may yet prove to be a new group; oldest first
    weights: ndarray  # (m,)
    cells: Cells | None = None  # of a young fit
    guided: bool | None = None  # whether the mixture sets the depths of censored values; None until there are piles

    @classmethod
    def empty(cls, floor: ndarray, guided: bool | None = None) -> "Memory":
        return cls(floor, None, np.zeros((0, len(floor))), np.zeros(0), guided=guided)

    def export(self) -> dict[str, Any]:
        """The waiting rows go as the weight, mean and variances of each few near ones."""
        parts = {"floor": self.floor, **dict(zip(("weights", "means", "variances"), self._crowds()))}
        packed = {name: pack(part) for name, part in (parts | {"spreads": self.spreads}).items() if part is not None}
        return packed | {"guided": self.guided} | ({"cells": self.cells.export()} if self.cells else {})

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "Memory":
        """Made-up rows with those moments wait in their place."""
        weights, means, variances = (unpack(saved[name]) for name in ("weights", "means", "variances"))
        noise = np.random.default_rng(0).normal(size=(len(means), CROWD, means.shape[1]))
        noise = (noise - noise.mean(1, keepdims=True)) / noise.std(1, keepdims=True)
        rows = (means[:, None] + noise * np.sqrt(variances.clip(0))[:, None]).reshape(-1, means.shape[1])
        spreads = unpack(saved["spreads"]) if "spreads" in saved else None
        cells = Cells.restore(saved["cells"]) if "cells" in saved else None
        return cls(unpack(saved["floor"]), spreads, rows, weights.repeat(CROWD) / CROWD, cells, saved.get("guided"))

    def _crowds(self) -> tuple[ndarray, ndarray, ndarray]:
        """A rest of fewer rows is forgotten."""
        whole = ~np.isnan(self.waiting).any(1)
        rows, weights = self.waiting[whole], self.weights[whole]
        members = crowds(rows / np.sqrt(rows.var(0) + self.floor) if len(rows) else rows, CROWD)
        members = members[members.max(1).argsort()]  # oldest first
        return weights[members].sum(1), rows[members].mean(1), rows[members].var(1)
