"""What the argument `warp` may ask of a column, and the bends that meet each wish."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.frames import column_index, column_label
from .bends import PERIODS, Asinh, Bend, Bounded, Circle
from .piles import apartness, find_piles
from .scale import Tallies
from .warp import check_bounds, snapped

Wish = Any  # a name, or a tuple: bounds, ("asinh", cofactor), or ("logit" or "probit", low, high)
Wishes = Wish | tuple[tuple[str | int, Wish], ...] | None  # for all columns, or for some

_NAMES = ("auto", "log", "logit", "probit", "asinh", *PERIODS)
_SHORT_FOR: dict[Wish, Wish] = {"log": (0.0, None), "logit": ("logit", 0.0, 1.0), "probit": ("probit", 0.0, 1.0)}
_LEAST_VALUES = 10  # a column with fewer distinct values is a rating or a code, which "auto" leaves alone
_COFACTORS = 2.0 ** np.arange(-9, 3)  # times the median size of the values
_WHOLE_CIRCLE = 0.95  # of a period; a column that spans less has no cluster that its ends could cut
_LONGEST_STEP = 5.0  # times the mean; one gap in 150 is longer by chance
_NEAR_THE_TOP, _PRESSING = 0.85, 0.02  # an upper bound is real if such a share of the rows come so near it
_LARGE_PILE = 0.05  # of the rows
_EVEN_EDGE, _WIDER = (
    0.125,
    1.1,
)  # a bend may leave a pile as far apart as a plateau would, or a little farther than it was
_CUTS, _SMOOTHING = 72, 3  # the places where a circle may be cut, and the width in places of the count around each
_TOWERING = 3  # a bound with this multiple of the next value's rows, and as many more, holds a point mass
_APART = 2.0  # in standard deviations of the other values: how far from them such a mass stands


def as_wishes(warp: Any) -> Wishes:
    """The argument, checked and in plain tuples."""
    if warp is None:
        return None
    if isinstance(warp, Mapping):
        pairs = (
            (key if isinstance(key, str) or not isinstance(key, Integral) else int(key), w) for key, w in warp.items()
        )
        return tuple((key, _as_wish(wish)) for key, wish in pairs if wish is not None) or None
    return _as_wish(warp)


def _as_wish(wish: Any) -> Wish:
    if isinstance(wish, str) and wish in _NAMES:
        return wish
    parts = list(wish) if isinstance(wish, Sequence | np.ndarray) and not isinstance(wish, str) else []
    kind = parts.pop(0) if parts and isinstance(parts[0], str) else None
    if all(part is None or isinstance(part, Real) for part in parts):
        numbers = [None if part is None or math.isinf(part) else float(part) for part in parts]
        if kind == "asinh" and len(numbers) == 1 and (numbers[0] or 0) > 0:
            return kind, *numbers
        if len(numbers) == 2 and kind in (None, "logit", "probit"):
            low, high = numbers
            if low is not None and high is not None and low < high:
                return (kind, low, high) if kind else (low, high)
            if kind is None and (low is None) != (high is None) and not math.isnan(low or high or 0):
                return low, high
    raise ValueError(
        f"A warp must be one of {', '.join(_NAMES)}, bounds (low, high) of which one may be None, or "
        f"('asinh', cofactor), not {wish!r}."
    )


def is_by_column(wishes: Wishes) -> bool:
    return isinstance(wishes, tuple) and isinstance(wishes[0], tuple)


def by_column(wishes: Wishes, width: int, names: list[str] | None) -> dict[int, Wish]:
    if wishes is None:
        return {}
    if not is_by_column(wishes):
        return dict.fromkeys(range(width), wishes)
    return dict(sorted((column_index(key, width, names), wish) for key, wish in wishes))


class Values(NamedTuple):
    """One column of a sample, without its gaps."""

    distinct: Tensor  # in rising order
    counts: Tensor
    extremes: Tensor  # (2,): of all the data
    label: str
    alone: bool  # whether the table has no other column

    @classmethod
    def of(cls, rows: Tensor, weights: Tensor, extremes: np.ndarray, j: int, names: list[str] | None) -> "Values":
        present = ~rows[:, j].isnan()
        distinct, places = rows[present, j].unique(return_inverse=True)
        counts = torch.zeros_like(distinct).index_add_(0, places, weights[present])
        return cls(
            distinct, counts, distinct.new_tensor(extremes[:, j].tolist()), column_label(j, names), rows.shape[1] == 1
        )


def bends_for(wish: Wish, values: Values) -> list[Bend]:
    """All that would meet the wish. "auto" is also met by none."""
    if wish == "auto":
        enough = len(values.distinct) >= _LEAST_VALUES
        bends = [bend for suited in _suited(values) for bend in bends_for(suited, values)] if enough else []
        return _keeping_piles([replace(b, guessed=True) if isinstance(b, Bounded) else b for b in bends], values)
    if wish in PERIODS:
        return [_circle(wish, values)]
    if wish == "asinh":
        sizes = values.distinct[values.distinct != 0].abs()
        bends = [Asinh(wish, float(f"{c * float(sizes.median()):.2g}") if len(sizes) else 1.0) for c in _COFACTORS]
        return _keeping_piles(bends, values) or bends[-1:]
    if wish[0] == "asinh":
        return [Asinh(*wish)]

    *named, low, high = _SHORT_FOR.get(wish) or wish
    kinds = named or (["log"] if None in (low, high) else ["logit", "probit"])
    return [_bounded(kind, low, high, values) for kind in kinds]


def _suited(values: Values) -> Iterator[Wish]:
    least, greatest = values.extremes.tolist()
    if least >= 0:
        yield "log"
        yield from [(0.0, top) for top in (1.0, 100.0) if greatest <= top and _presses_on(top, values)]
    yield "asinh"
    for name, period in PERIODS.items():
        one_turn = any(start <= least and greatest <= start + period for start in (0, -period / 2))
        if one_turn and greatest - least > _WHOLE_CIRCLE * period and _runs_on(period - greatest + least, values):
            yield name


def _presses_on(top: float, values: Values) -> bool:
    near = float(values.counts[values.distinct > _NEAR_THE_TOP * top].sum() / values.counts.sum())
    return near > max(_PRESSING, _LEAST_VALUES / 2 / len(values.distinct))


def _runs_on(gap: float, values: Values) -> bool:
    """Whether the gap between the two ends of a circle is like those between the values beside it."""
    steps = values.distinct.diff()
    return gap < _LONGEST_STEP * float(torch.cat([steps[:_LEAST_VALUES], steps[-_LEAST_VALUES:]]).mean())


def _keeping_piles(bends: list[Bend], values: Values) -> list[Bend]:
    """Those that open no valley between a pile and the values beside it, which would cut every cluster in two."""
    if values.alone:
        return bends
    for pile in find_piles(Tallies.of(values.distinct[:, None], values.counts), np.arange(1), 1.0):
        if pile.share < _LARGE_PILE:
            continue
        inwards = [part.flip(0) if pile.side > 0 else part for part in (values.distinct, values.counts)]
        most = max(_EVEN_EDGE, _WIDER * apartness(*inwards))
        bends = [bend for bend in bends if apartness(bend.forward(inwards[0]), inwards[1]) <= most]
    return bends


def _bounded(kind: str, low: float | None, high: float | None, values: Values) -> Bounded:
    bend = Bounded(kind, low, high, (math.nan, math.nan))
    check_bounds(values.extremes, bend.bounds, values.label)
    values = values._replace(
        distinct=snapped(values.distinct, bend.bounds), extremes=snapped(values.extremes, bend.bounds)
    )
    inner = (values.distinct > bend.bounds[0]) & (values.distinct < bend.bounds[1])
    warped, counts = bend.forward(values.distinct[inner]), values.counts[inner]
    if not len(warped):  # nothing but bounds
        warped, counts = values.distinct.new_zeros(1), values.counts.new_ones(1)
    spread = float(warped.std()) if len(warped) > 1 else 1.0

    stand_ins, snaps = [], []
    for end, side, bound in zip((0, -1), (-1, 1), bend.bounds):
        # A few rows on a bound were rounded to it, from half as far as the next value. Many are a kind of their own.
        towers = values.counts[values.distinct == bound].sum() > _TOWERING * (counts[end] + 1)
        depth = side * (math.log(2) + (_APART * spread if towers else 0))
        stand_ins.append(float(warped[end]) + depth)
        snaps.append(float(warped[end]) + depth / 2 if values.extremes[end] == bound else None)
    return replace(bend, stand_ins=(stand_ins[0], stand_ins[1]), snaps=(snaps[0], snaps[1]))


def _circle(kind: str, values: Values) -> Circle:
    """Cut where the angles are scarcest."""
    period = PERIODS[kind]
    places = (values.distinct % period / period * _CUTS).long().clamp(max=_CUTS - 1)
    counts = values.counts.new_zeros(_CUTS).index_add_(0, places, values.counts).cpu().numpy()
    steps = np.abs((np.arange(_CUTS)[:, None] - np.arange(_CUTS) + _CUTS // 2) % _CUTS - _CUTS // 2)
    start = -period / 2 if values.extremes[0] < 0 else 0.0
    opposite = (np.exp(-steps / _SMOOTHING) @ counts).argmin() + 0.5 + _CUTS / 2
    return Circle(kind, float((opposite * period / _CUTS - start) % period + start), start)
