"""Cut spans of rows into chunks of one length, so that a single torch call serves all spans."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

_SHORTEST, _LONGEST = 32, 1024
_PER_SPAN = 4  # chunks in a span of average length; padding then wastes about an eighth
BLOCK_VALUES = 2**22  # in the largest temporary tensor


class Chunks(NamedTuple):
    spans: Tensor  # (C,): the span that each chunk belongs to
    rows: Tensor  # (C, T): its rows. A short chunk repeats its last.
    real: Tensor  # (C, T): False for those repeats

    @classmethod
    def of(cls, starts: ndarray, stops: ndarray, device: torch.device, longest: int = _LONGEST) -> "Chunks":
        length = int(np.clip((stops - starts).mean() / _PER_SPAN, _SHORTEST, np.clip(longest, 1, _LONGEST)))
        counts = -(-(stops - starts) // length)
        spans = np.arange(len(starts)).repeat(counts)
        firsts = starts[spans] + length * (np.arange(len(spans)) - (counts.cumsum() - counts)[spans])
        owner, first, last = torch.from_numpy(np.stack([spans, firsts, stops[spans] - 1])).to(device)
        rows = first[:, None] + torch.arange(length, device=device)
        return cls(owner, rows.minimum(last[:, None]), rows <= last[:, None])

    def blocks(self, values_per_row: int) -> Iterator["Chunks"]:
        size = max(1, BLOCK_VALUES // (values_per_row * self.rows.shape[1]))
        if len(self.spans) <= size:
            return iter([self])
        return (Chunks(*parts) for parts in zip(*(part.split(size) for part in self)))

    def take(self, columns: Tensor) -> Tensor:
        """(C, d, T) from (d, n)."""
        flat = self.rows.reshape(1, -1).expand(len(columns), -1)
        return columns.gather(1, flat).view(len(columns), *self.rows.shape).transpose(0, 1)

    def total(self, values: Tensor, spans: int) -> Tensor:
        """Add up the chunks' values, (C, ...), for each span."""
        return values.new_zeros(spans, *values.shape[1:]).index_add_(0, self.spans, values)
