"""Piles at a limit: detection limits, saturation, clipped pixels and zeros.

A value in a pile is censored: all that is known is that it lies at or beyond the limit. The fit sees each such value
at some depth beyond it, along a Gaussian tail that holds the pile's share of the rows and continues the density at the
edge. Where the clusters are Gaussian, a `guide` then makes the depth depend on the row's other columns. All chance
comes from a hash of the row, so order, batches and processes do not matter.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy.special import ndtri
from torch import Tensor

from ..data.arrays import to_numpy
from ..data.passes import State
from ..data.quantiles import running_sum
from ..data.sampling import row_hashes
from ..em.gaussians import Gaussians
from .censored.depths import irrational, likeliest, redrawn
from .censored.hidden import Bound
from .scale import DECILE_SPAN, Tallies

_LEAST_ROWS = 5  # fewer on one value can be chance
_LEAST_VALUES = 10  # a column with fewer distinct values is a rating or a code, and has no tail to continue
_NEXT_VALUES = 3  # a pile is compared with the fullest of this many values beside it
_TOWERING = 3.0  # and must exceed this multiple of it, which the zeros of ordinary counts do not
# A pile stands apart if the nearest 2% of the other rows are over this share of the way to the nearest 20%. For a
# Gaussian that is four widths from the pile.
_NEAR, _FAR, _APART = 0.02, 0.2, 0.6
_WINDOW = 0.1  # the share of the other rows that measures the density at the edge
_WIDEST = 1.5  # a tail's width, in spreads of the other rows; a wider one would hide the dip before a real group
_ON_A_LIMIT = 0.02  # of the rows
_MOST_PARTS = 512  # into which a repeated row in a pile is cut, so that it fills the tail and makes no spike


class Pile(NamedTuple):
    column: int
    limit: float
    side: int  # -1 at the column's low end, 1 at its high end
    share: float  # of the rows
    width: float  # of the Gaussian whose tail the pile is

    @property
    def bound(self) -> Bound:
        return Bound(self.column, self.limit, self.side)

    def values_at(self, quantiles: Tensor) -> Tensor:
        """Places in the tail, from the limit at 1 outwards to 0."""
        tail = min(self.share, 0.5)  # a larger pile must not get a peak of its own
        depths = float(ndtri(tail)) - torch.special.ndtri(quantiles * tail)
        return self.limit + self.side * self.width * depths

    def holds(self, rows: Tensor) -> Tensor:
        return rows[:, self.column] == self.limit


def find_piles(tallies: Tallies, columns: ndarray, unit: float) -> list[Pile]:
    """The piles of these columns that the other values run up to. One that stands apart is a point mass.

    `unit` is the most weight that one observation can have.
    """
    if tallies.values.shape[1] < _LEAST_VALUES:
        return []
    inwards = torch.arange(_NEXT_VALUES + 1, device=tallies.sizes.device)
    piles = []
    for side, places in ((-1, inwards.expand(len(tallies.sizes), -1)), (1, tallies.sizes[:, None] - 1 - inwards)):
        counts = tallies.weights.gather(1, places.clamp(min=0)) / unit
        expected = _TOWERING * counts[:, 1:].amax(1)
        towers = (counts[:, 0] >= _LEAST_ROWS) & (counts[:, 0] > expected + expected.sqrt())
        suspects = np.flatnonzero(to_numpy(towers & (tallies.sizes >= _LEAST_VALUES)))
        piles += [_measure(tallies, int(j), side) for j in np.intersect1d(suspects, columns)]
    return sorted(pile for pile in piles if pile is not None)


def find_limits(tallies: Tallies, unit: float) -> list[Pile]:
    """The ends of columns on which many rows lie, whether or not they count as censored: no draw may pass them."""
    limits, total = [], tallies.weights.sum(1)
    for side, places in ((-1, torch.zeros_like(tallies.sizes)), (1, tallies.sizes - 1)):
        values, weights = (part.gather(1, places.clamp(min=0)[:, None])[:, 0] for part in tallies[:2])
        often = (weights >= _LEAST_ROWS * unit) & (weights > _ON_A_LIMIT * total) & (tallies.sizes > 1)
        ends, shares = to_numpy(values), to_numpy(weights / total)
        limits += [Pile(int(j), float(ends[j]), side, float(shares[j]), 1.0) for j in np.flatnonzero(to_numpy(often))]
    return limits


def apartness(values: Tensor, counts: Tensor) -> float:
    """How far the first of these sorted values stands from the nearest tenth of the rest, over their decile range.

    That is an eighth at the edge of a plateau, and more where a valley lies between.
    """
    below = running_sum(counts[1:])
    near, far = (values[1:] - values[0])[torch.searchsorted(below, below.new_tensor([0.1, 0.9]) * below[-1])]
    return float(near / (far - near))


def _measure(tallies: Tallies, column: int, side: int) -> Pile | None:
    values, counts = (part[column, : int(tallies.sizes[column])] for part in tallies[:2])
    if side > 0:
        values, counts = values.flip(0), counts.flip(0)
    distances, below = (values[1:] - values[0]).abs(), running_sum(counts[1:])
    marks = below.new_tensor([_NEAR, _FAR, _WINDOW, 0.1, 0.9])
    places = torch.searchsorted(below, marks * below[-1])
    near, far, window, lower, upper = distances[places].tolist()
    step = float(distances.diff().min())  # on a grid, even the very next value is this far away
    if near - step > _APART * far:
        return None
    total = float(counts.sum())
    share, edge_density = float(counts[0]) / total, float(below[places[2]]) / total / window
    tail = min(share, 0.5)
    width = math.exp(-(ndtri(tail) ** 2) / 2) / math.sqrt(2 * math.pi) * share / tail / edge_density
    return Pile(column, float(values[0]), side, share, min(width, _WIDEST * max((upper - lower) / DECILE_SPAN, step)))


@dataclass(frozen=True, eq=False)
class Censoring:
    """The piles, and the rows in them that repeat: their sorted hashes, and the parts that each is cut into."""

    piles: list[Pile]
    repeated: ndarray
    parts: ndarray
    guide: Gaussians | None = None

    @classmethod
    def of(cls, piles: list[Pile], rows: Tensor, evidence: Tensor) -> "Censoring":
        if not piles:
            return NO_CENSORING
        heavy = _in_any(piles, rows) & (evidence > 1.5)
        hashes, order = row_hashes(rows[heavy], 0).sort()
        return cls(piles, to_numpy(hashes), to_numpy(evidence[heavy][order].round().clamp(max=_MOST_PARTS).long()))

    def export(self) -> State:
        repeated, parts = torch.from_numpy(self.repeated), torch.from_numpy(self.parts)
        guide = self.guide and self.guide.to_tensors()
        return {"piles": [tuple(pile) for pile in self.piles], "repeated": repeated, "parts": parts, "guide": guide}

    @classmethod
    def restore(cls, saved: State) -> "Censoring":
        guide = saved["guide"] and Gaussians.from_tensors(saved["guide"])
        return cls(
            [Pile(*pile) for pile in saved["piles"]], to_numpy(saved["repeated"]), to_numpy(saved["parts"]), guide
        )

    def spread(self, rows: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rows with their censored values in the tails, their weights, and the row that each comes from."""
        sources = torch.arange(len(rows), device=rows.device)
        if not self.piles:
            return rows, weights, sources
        hashes = row_hashes(rows, 0)
        sources, weights, turns = self._cut(hashes, weights, sources)
        rows, offsets = rows[sources].double(), hashes[sources].double()[:, None]
        luck = torch.zeros_like(rows) if self.guide else rows[:0]
        for number, pile in enumerate(self.piles):
            held = pile.holds(rows).nonzero()[:, 0]
            # Steps of an irrational size spread the parts of one row evenly, and differently for each pile.
            start = row_hashes(offsets[held], number).double() / 2.0**63
            quantiles = (start + turns[held] * irrational(number)) % 1
            if self.guide:
                luck[held, pile.column] = quantiles
            else:
                rows[held, pile.column] = pile.values_at(quantiles.clamp(min=1e-6))
        if self.guide:
            rows = redrawn(rows, [pile.bound for pile in self.piles], self.guide, luck)[0]
        return rows, weights, sources

    def _cut(self, hashes: Tensor, weights: Tensor, sources: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Gather the copies of each repeated row and cut them into parts. Also returns each part's number."""
        if not len(self.repeated):
            return sources, weights, torch.zeros_like(weights)
        repeated, parts = (torch.from_numpy(part).to(hashes.device) for part in (self.repeated, self.parts))
        slots = torch.searchsorted(repeated, hashes).clamp_(max=len(repeated) - 1)
        known = repeated[slots] == hashes
        totals = weights.new_zeros(len(repeated)).index_add_(0, slots[known], weights[known])
        examples = torch.zeros_like(repeated).scatter_(0, slots[known], sources[known])
        parts = parts * (totals > 0)
        slot = torch.repeat_interleave(parts)
        turns = torch.arange(len(slot), device=slot.device) - (parts.cumsum(0) - parts)[slot]
        plain = sources[~known]
        return (
            torch.cat([plain, examples[slot]]),
            torch.cat([weights[plain], totals[slot] / parts[slot]]),
            torch.cat([torch.zeros_like(plain), turns]).double(),
        )


NO_CENSORING = Censoring([], np.zeros(0, np.int64), np.zeros(0, np.int64))


def at_median_depth(piles: list[Pile], rows: Tensor, guide: Gaussians | None = None) -> Tensor:
    """The rows with the best single guess for each censored value: the middle of its tail, or of the `guide`'s.

    A mixture that has set the depths itself expects them there, and may have no rows in the middle of a pile's tail.
    """
    if guide and piles:
        return likeliest(rows, [pile.bound for pile in piles], guide)
    rows = rows.clone() if piles else rows
    for pile in piles:
        rows[:, pile.column] = torch.where(pile.holds(rows), pile.values_at(rows.new_tensor(0.5)), rows[:, pile.column])
    return rows


def clipped(piles: list[Pile], rows: Tensor) -> Tensor:
    """Draws from a fit as the instrument would record them."""
    rows = rows.clone()
    for pile in piles:
        rows[:, pile.column].clamp_(*((None, pile.limit) if pile.side > 0 else (pile.limit, None)))
    return rows


def _in_any(piles: list[Pile], rows: Tensor) -> Tensor:
    return torch.stack([pile.holds(rows) for pile in piles]).any(0)
