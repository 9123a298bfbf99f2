"""Orthonormal wavelets on an interval (section 5 of the paper)."""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.arrays import check_choice, check_count
from ..data.quantiles import running_sum
from .base import Dictionary, block_rows

MAX_LEVEL = 22
_NODES_PER_ATOM = 64  # for the inner products of reflected wavelets
_TABLE_BITS = 14  # wavelets are tabulated at this many binary places, and interpolated between


class WaveletDictionary(Dictionary):
    """A constant and the wavelets ψ_lk(x) = 2^(l/2) ψ(2^l x − k) for l = 0 … level, so M = 2^(level + 1).

    Atom 0 is the constant and atom 2^l + k is ψ_lk. All are zero outside the interval.

    Args:
        wavelet: `haar`, a Daubechies wavelet such as `db4`, or a symlet such as `sym8`.
        level: the finest level. By default each fit chooses it so that M ≈ n / log n.
        interval: the ends, which must enclose the data.
        boundary: `periodic` wraps the wavelets round the ends. `reflect` lets a density differ at its two ends: the
            wavelets span the interval and its mirror image, where they are orthonormal and are fitted, and each atom
            is the mean of one and of its own image. That makes twice as many. Haar wavelets need neither.
    """

    _orthonormal = True
    _table: Tensor

    def __init__(
        self, wavelet: str = "haar", level: int | None = None, interval: Any = (0, 1), *, boundary: str = "periodic"
    ) -> None:
        super().__init__(0)
        check_choice("boundary", boundary, ("periodic", "reflect"))
        low, high = map(float, interval)
        if not (math.isfinite(high - low) and low < high):
            raise ValueError(f"interval must be two finite numbers in rising order, not {interval!r}.")
        self.wavelet, self.interval, self._level_from_n = wavelet, (low, high), level is None
        self.register_buffer("_table", torch.from_numpy(_mother(wavelet).copy()), persistent=False)
        self.boundary, self._mirrored = boundary, boundary == "reflect" and len(self._table) > 1
        if level is not None:
            if check_count("level", level, least=0) > MAX_LEVEL:
                raise ValueError(f"level={level} would make 2^{level + 1} atoms; the limit is level {MAX_LEVEL}.")
            self._size = 2 ** (level + 1 + self._mirrored)

    @property
    def level(self) -> int | None:
        return self._size.bit_length() - 2 - self._mirrored if self._size else None

    def __len__(self) -> int:
        if not self._size:
            raise ValueError("The level is chosen from n by Spades.fit. To use the dictionary alone, pass level=.")
        return self._size

    def __bool__(self) -> bool:
        return True

    def forward(self, x: Tensor) -> Tensor:
        values = x.new_zeros(len(x), len(self), dtype=torch.float64)
        for index, part in self._terms(x):
            values.scatter_add_(1, index, part)
        return values

    def gram(self) -> Tensor:
        self._check_dense()
        if not self._mirrored:
            return self.norms().diag()
        nodes, weights = self._quadrature()
        blocks = map(self.forward, nodes.split(max(256, 2**22 // len(self))))
        return sum((values.T @ values for values in blocks), weights.new_zeros(())) * weights[0]

    def norms(self) -> Tensor:
        if self._mirrored:
            return self._sums(*self._quadrature())[1].sqrt()
        return self._anchor.new_ones(len(self), dtype=torch.float64)

    def _quadrature(self) -> tuple[Tensor, Tensor]:
        (low, high), count = self.interval, max(2**16, _NODES_PER_ATOM * len(self))
        middles = (torch.arange(count, dtype=torch.float64, device=self._anchor.device) + 0.5) / count
        return (low + (high - low) * middles)[:, None], torch.full_like(middles, (high - low) / count)

    def sup_norms(self) -> Tensor:
        bounds = self._anchor.new_ones(len(self), dtype=torch.float64)
        for level in range(len(self).bit_length() - 1):
            own = bounds[2**level : 2 ** (level + 1)]
            own[:] = self._wrapped(level).abs().max()
            if self._mirrored and level:  # only a wavelet that crosses an end meets its image
                own.view(2, -1)[:, : max(0, len(own) // 2 - len(self._table) + 1)] /= 2
        return bounds / math.sqrt(self.interval[1] - self.interval[0])

    def _wrapped(self, level: int) -> Tensor:
        """2^(l/2) ψ(s + t), summed over shifts s that wrap onto each other: (shifts, points t in [0, 1])."""
        table, period = self._table.double(), 2**level
        if len(table) > period:
            shifts = torch.arange(len(table), device=table.device)
            table = table.new_zeros(period, table.shape[1]).index_add_(0, shifts % period, table)
        return table * 2 ** (level / 2)

    def _terms(self, rows: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """For each level, the few atoms that are not zero at each row and their values, both (n, shifts)."""
        low, high = self.interval
        x = rows[:, 0].double()
        scale = ((x >= low) & (x <= high)).double()[:, None] / math.sqrt(high - low)
        position = ((x - low) / (high - low)).clamp(0, 1 - 2**-53)
        yield torch.zeros_like(scale, dtype=torch.int64), scale
        for level in range(len(self).bit_length() - 1):
            if self._mirrored:
                index, values = _joined(self._at(level, position / 2), self._at(level, 1 - position / 2), 2**level)
            else:
                index, values = self._at(level, position)
            yield 2**level + index, values.mul_(scale)

    def _at(self, level: int, position: Tensor) -> tuple[Tensor, Tensor]:
        """The shifts k whose ψ_lk is not zero at each position in [0, 1], and their values."""
        table = self._wrapped(level).to(position.device).T
        steps = len(table) - 1
        place = position * (2**level * steps)
        whole = place.long()
        point = whole & (steps - 1)
        values = table[point]
        if len(self._table) > 1:  # Haar is constant between points
            values = values.lerp_(table[point + 1], (place - whole)[:, None])
        shifts = (whole // steps)[:, None] - torch.arange(table.shape[1], device=position.device)
        return shifts & (2**level - 1), values

    def _blocks(self, rows: Tensor) -> int:
        return max(8192, 4 * block_rows(rows, len(self._table)))

    def _sums(self, rows: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        low, high = self.interval
        if rows.min() < low or rows.max() > high:
            raise ValueError(
                f"The data reach from {rows.min():g} to {rows.max():g}, outside the wavelets' interval "
                f"({low:g}, {high:g}). Pass an interval= that encloses them."
            )
        first, second = weights.new_zeros(2, len(self))
        for block, w in zip(rows.split(self._blocks(rows)), weights.split(self._blocks(rows))):
            for index, values in self._terms(block):
                weighted = values * w[:, None]
                first.scatter_add_(0, index.flatten(), weighted.flatten())
                second.scatter_add_(0, index.flatten(), weighted.mul_(values).flatten())
        return first, second

    def _combine(self, rows: Tensor, weights: Tensor) -> Tensor:
        blocks = rows.split(self._blocks(rows))
        return torch.cat([torch.stack([(weights[i] * v).sum(1) for i, v in self._terms(b)]).sum(0) for b in blocks])

    def _proper_density(self, rows: Tensor, weights: Tensor) -> Tensor:
        """max(f − c, 0), with c such that it integrates to 1: the density nearest to the estimate in L2."""
        low, high = self.interval
        finest = 1 << int(weights.nonzero()[:, 0].max() if weights.any() else 0).bit_length()
        cells = finest if len(self._table) == 1 else max(2**15, min(32 * finest, 2**20), 2 * finest)
        middles = (torch.arange(cells, dtype=torch.float64, device=rows.device) + 0.5) / cells
        heights = self._combine((low + (high - low) * middles)[:, None], weights).sort(descending=True).values
        cut = ((running_sum(heights) - cells / (high - low)) / (middles * cells + 0.5)).max()
        return (self._combine(rows, weights) - cut).clamp(min=0) * ((rows[:, 0] >= low) & (rows[:, 0] <= high))

    def _needs_sample_size(self) -> bool:
        return self._level_from_n

    def _set_sample_size(self, n: float) -> None:
        self._size = 2 ** min(MAX_LEVEL + 1, max(1, round(math.log2(n / math.log(max(n, 2.0)))))) << self._mirrored

    def get_extra_state(self) -> dict[str, int]:
        return {"size": self._size}

    def set_extra_state(self, state: dict[str, int]) -> None:
        self._size = state["size"]

    def extra_repr(self) -> str:
        return f"{self.wavelet!r}, level={self.level}, interval={self.interval}, boundary={self.boundary!r}"


def _joined(own: tuple[Tensor, Tensor], image: tuple[Tensor, Tensor], period: int) -> tuple[Tensor, Tensor]:
    """The mean of the wavelets at a position and at its image. A wavelet that reaches both has its value once."""
    (shifts, values), (image_shifts, image_values), width = own, image, own[0].shape[1]
    slots = (image_shifts[:, :1] - shifts) % period  # where the image lists each of the position's wavelets
    values = values + image_values.gather(1, slots.clamp(max=width - 1)) * (slots < width)
    image_values = image_values * ((shifts[:, :1] - image_shifts) % period >= width)
    return torch.cat([shifts, image_shifts], 1), torch.cat([values, image_values], 1) / 2


@cache
def _mother(name: str) -> np.ndarray:
    """ψ(s + t) for each whole shift s of its support and for t on a dyadic grid of [0, 1], exact at those points."""
    import pywt

    if name not in ("haar", *pywt.wavelist("db"), *pywt.wavelist("sym")):
        raise ValueError(f"wavelet must be 'haar', 'db1' to 'db38' or 'sym2' to 'sym20', not {name!r}.")
    filters = pywt.Wavelet(name)
    low, high = math.sqrt(2) * np.array(filters.rec_lo), math.sqrt(2) * np.array(filters.rec_hi)
    width = len(low) - 1
    if width == 1:
        return np.array([[1.0, -1.0, -1.0]])

    def refine(values: np.ndarray, taps: np.ndarray) -> np.ndarray:
        """Σ_k taps_k φ(2x − k) on a grid twice as fine as that of `values`."""
        finer, steps = np.zeros(2 * len(values) - 1), (len(values) - 1) // width
        for k, tap in enumerate(taps):
            finer[k * steps : k * steps + len(values)] += tap * values
        return finer

    # At whole numbers φ is the fixed point of its refinement equation that sums to 1.
    equation = np.stack([refine(unit, low)[::2] for unit in np.eye(width + 1)], 1) - np.eye(width + 1)
    father = np.linalg.lstsq(np.r_[equation, np.ones((1, width + 1))], np.eye(width + 2)[-1], rcond=None)[0]
    for _ in range(_TABLE_BITS - 1):
        father = refine(father, low)
    steps = 2**_TABLE_BITS
    return np.lib.stride_tricks.sliding_window_view(refine(father, high), steps + 1)[::steps]
