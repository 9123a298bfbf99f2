"""Bounded samples of a stream that do not depend on its order, its batches or its processes.

Each row's chance comes from a hash of its values, so equal rows enter a sample together and are held once.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .passes import Pass, State
from .quantiles import kth_least

_BUCKETS = 2**17
_HEAD_ROWS, _HEAD_COLUMNS = 2048, 8
_ODD = (0x2545F4914F6CDD1D, 0x5851F42D4C957F2D, 0x27BB2EE687B0B0FD)


def row_hashes(rows: Tensor, seed: int) -> Tensor:
    """Non-negative int64 hashes, (n,), equal for rows of equal values."""
    bits = (rows.double() + 0.0).view(torch.int64)  # adding zero turns -0.0 into 0.0
    bits += torch.arange(1, rows.shape[1] + 1, device=rows.device) * _ODD[2]
    hashes = _stir(bits).sum(1) + seed % 2**62
    return _stir(_stir(hashes)) & (2**63 - 1)


def _stir(bits: Tensor) -> Tensor:
    for odd in _ODD[:2]:
        bits ^= (bits >> 32) & 0xFFFFFFFF
        bits *= odd
    return bits


class Sample(Pass):
    """A priority sample of at most `size` distinct rows: those with the largest importance / uniform draw.

    Without `importance` all distinct rows have the same chance. Then `buckets` also gathers the weight of each
    hash bucket, from which `repeats` tells a later pass which rows stand for many.
    """

    def __init__(self, size: int, seed: int, importance: Callable[[Tensor, Tensor], Tensor] | None = None) -> None:
        super().__init__()
        self.size, self.seed, self.importance = size, seed, importance
        self.threshold = 0.0
        self.buckets: Tensor | None = None
        self.head: Tensor | None = None  # the first rows, in their order
        self._parts: list[tuple[Tensor, ...]] = []  # hashes, importances, rows, and weights beside the rows' numbers
        self._waiting = 0

    def _add(self, rows: Tensor, weights: Tensor) -> None:
        hashes = row_hashes(rows, self.seed)
        if self.importance is None:
            importance = torch.ones_like(weights)
            if self.buckets is None:
                self.buckets = weights.new_zeros(_BUCKETS)
            self.buckets.index_add_(0, hashes % _BUCKETS, weights)
        else:
            importance = self.importance(rows, hashes)
        self._lengthen(rows)
        self._offer(hashes, importance, rows, torch.stack([weights, torch.ones_like(weights)], 1))

    def _lengthen(self, rows: Tensor) -> None:
        if self.head is None or len(self.head) < _HEAD_ROWS:
            rows = rows[:_HEAD_ROWS, :_HEAD_COLUMNS].to(torch.float64, copy=True)
            self.head = rows if self.head is None else torch.cat([self.head, rows])[:_HEAD_ROWS]

    def _offer(self, hashes: Tensor, importance: Tensor, rows: Tensor, weights: Tensor) -> None:
        keep = (_priority(hashes, importance) > self.threshold).nonzero()[:, 0]
        self._parts.append((hashes[keep], importance[keep], rows[keep].double(), weights[keep]))
        self._waiting += len(keep) + 16
        if self._waiting > self.size:
            self._compact()

    def _compact(self) -> tuple[Tensor, ...]:
        if self._waiting:
            hashes, importance, rows, weights = (torch.cat(part) for part in zip(*self._parts))
            hashes, group = hashes.unique(return_inverse=True)
            first = torch.zeros_like(hashes).scatter_(0, group, torch.arange(len(group), device=group.device))
            weights = weights.new_zeros(len(hashes), 2).index_add_(0, group, weights)
            priority = _priority(hashes, importance[first])
            if len(hashes) > self.size:
                self.threshold = max(self.threshold, float(kth_least(priority, len(hashes) - self.size)))
            keep = priority > self.threshold
            self._parts, self._waiting = [(hashes[keep], importance[first[keep]], rows[first[keep]], weights[keep])], 0
        return self._parts[0]

    def _export(self) -> State:
        held = dict(zip(("hashes", "importance", "rows", "weights"), self._compact()))
        return {**held, "threshold": self.threshold, "buckets": self.buckets, "head": self.head}

    def _merge(self, state: State) -> None:
        self.threshold = max(self.threshold, state["threshold"])
        if state["buckets"] is not None:
            self.buckets = state["buckets"] if self.buckets is None else self.buckets + state["buckets"]
        self._lengthen(state["head"])
        self._offer(state["hashes"], state["importance"], state["rows"], state["weights"])

    @property
    def complete(self) -> bool:
        """Whether the sample holds every row."""
        self._compact()
        return self.threshold == 0

    def result(self) -> tuple[Tensor, Tensor, Tensor]:
        """Distinct rows (s, d), their own weights (s,), and the inverse of each one's chance to be here (s,)."""
        _, importance, rows, weights = self._compact()
        return rows, weights[:, 0].contiguous(), (self.threshold / importance).clamp(min=1)

    @property
    def times(self) -> Tensor:
        """How often each distinct row came, whatever its weights, (s,)."""
        return self._compact()[3][:, 1]


def _priority(hashes: Tensor, importance: Tensor) -> Tensor:
    return importance * 2.0**63 / (hashes.double() + 1)


def repeats(buckets: Tensor, typical_weight: float) -> Callable[[Tensor], Tensor]:
    """A map from hashes to about how many typical rows each stands for: 1, but for heavy or much repeated rows."""
    usual = float(buckets.median()) / typical_weight
    excess = (buckets / typical_weight - usual - 5 * math.sqrt(usual) - 2).clamp(min=1)
    return lambda hashes: excess.to(hashes.device)[hashes % _BUCKETS]
