"""What an update needs of earlier rows, beyond the mixture."""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from .packed import pack, unpack

_CROWD = 3  # a saved file holds no summary of fewer rows


class Cells(NamedTuple):
    """The sums of C small groups of near rows."""

    sizes: ndarray  # (C,): distinct rows
    counts: ndarray  # (C,): their weight
    means: ndarray  # (C, d)
    spreads: ndarray  # (C, d, d)
    searched: float  # the weight of all rows when the components were last searched

    def arrays(self) -> dict[str, ndarray]:
        return {name: part for name, part in self._asdict().items() if isinstance(part, ndarray)}

    def export(self) -> dict[str, Any]:
        return {name: pack(part) for name, part in self.arrays().items()} | {"searched": self.searched}

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "Cells":
        return cls._make([*(unpack(saved[name]) for name in cls._fields[:-1]), float(saved["searched"])])


class Memory(NamedTuple):
    """On the warped scale."""

    floor: ndarray  # (d,): the least variance, which each column's resolution sets
    spreads: ndarray | None  # (K, d, d) or (K, d): the rows' own covariances, if they are known
    waiting: ndarray  # (m, d): recent strange rows, which may yet prove to be a new group; oldest first
    weights: ndarray  # (m,)
    cells: Cells | None = None  # of a young fit that has been updated

    @classmethod
    def empty(cls, floor: ndarray) -> "Memory":
        return cls(floor, None, np.zeros((0, len(floor))), np.zeros(0))

    def export(self) -> dict[str, Any]:
        """The waiting rows go as the weight, mean and variances of each few near ones."""
        parts = {"floor": self.floor, **dict(zip(("weights", "means", "variances"), self._crowds()))}
        packed = {name: pack(part) for name, part in (parts | {"spreads": self.spreads}).items() if part is not None}
        return packed | ({"cells": self.cells.export()} if self.cells else {})

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "Memory":
        """Made-up rows with those moments wait in their place."""
        weights, means, variances = (unpack(saved[name]) for name in ("weights", "means", "variances"))
        noise = np.random.default_rng(0).normal(size=(len(means), _CROWD, means.shape[1]))
        noise = (noise - noise.mean(1, keepdims=True)) / noise.std(1, keepdims=True)
        rows = (means[:, None] + noise * np.sqrt(variances.clip(0))[:, None]).reshape(-1, means.shape[1])
        spreads = unpack(saved["spreads"]) if "spreads" in saved else None
        cells = Cells.restore(saved["cells"]) if "cells" in saved else None
        return cls(unpack(saved["floor"]), spreads, rows, weights.repeat(_CROWD) / _CROWD, cells)

    def _crowds(self) -> tuple[ndarray, ndarray, ndarray]:
        """The tightest first, so that a clump is not mixed with strays. A rest of fewer rows is forgotten."""
        whole = ~np.isnan(self.waiting).any(1)
        rows, weights, crowds = self.waiting[whole], self.weights[whole], []
        z = (rows - rows[:1]) / np.sqrt(rows.var(0) + self.floor) if len(rows) else rows
        distances = (z**2).sum(1)[:, None] + (z**2).sum(1) - 2 * z @ z.T
        for _ in range(len(rows) // _CROWD):
            first = np.partition(distances, _CROWD - 1, 1)[:, _CROWD - 1].argmin()
            crowds.append(distances[first].argsort()[:_CROWD])
            distances[crowds[-1]] = distances[:, crowds[-1]] = np.inf
        members = np.array(sorted(crowds, key=max), int).reshape(-1, _CROWD)
        return weights[members].sum(1), rows[members].mean(1), rows[members].var(1)
