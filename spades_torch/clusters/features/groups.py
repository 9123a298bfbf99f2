"""Groups of components while they are joined, and the features of two neighbouring ones."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...compiled import jit
from .joints import Joints
from .waist import Room, Shapes, neck_and_waist

# A table counts as narrow up to the first width, as wide from the second, and in between as a little of each.
_NARROW, _WIDE = 2, 20
_ROOMY = 6  # columns. In fewer, groups are often curves and plateaus, which a short cut can part anywhere.

# Each feature stops changing where nothing more can be learnt from it.
_DEEPEST = 6.0  # in log-density
_ROWS_A_UNIT = 16  # with so many rows, a valley's depth is about its z-score
_AMPLE_ROWS = 40  # a component with fewer can wrap itself so tightly round them that none is in doubt
_LEVEL_Z = 1.5  # a level density shows such a dip by chance
_TOUCHING, _ALONE = 3.5, 10.0  # in widths; the first is what a cut through a level group leaves
_GULF, _WIDEST_GULF = 2 * _TOUCHING, 30.0
_MOST_STRETCH, _MOST_CONTRAST = 1.5, 4.0  # in log-width, and in log-density
_AROUND, _BESIDE = 2.0, 2.5  # in widths. A faint group with a nearer mean lies around the other, as clutter does.
_STOUT, _THREAD = 1.0, 3.0  # in log-length over width. Chance leaves gaps in a thread, and none of its rows in doubt.
_SOME_OVERLAP = 0.02  # a fitted mixture understates overlaps, so smaller ones are all alike

_RUN = 3  # joins that are averaged. Far later ones are between groups that may not exist, like the halves of a lattice.
_UNMEASURED = -1.0
_CLEAR_NECK = 3.0  # an unmeasured neck counts as so clear in a wide table, so that links set the order of its joins


class Groups(NamedTuple):
    """All that the rule knows. The groups start as the K components, and each has the number of one of its members."""

    joints: Joints
    shapes: Shapes
    stretches: ndarray  # (P,): of the two components at each joint
    slendernesses: ndarray  # (P,): of the stouter of them
    counts: ndarray  # (K,): independent rows
    overlaps: ndarray  # (K, K): as in `Cloud`
    links: ndarray  # (K, K): as in `Graph`, and so are the next two
    copies: float
    mixings: ndarray  # (P,)
    columns: float


class Features(NamedTuple):
    """Of two neighbouring groups. Nearly all are logarithms; see docs/clusters.md."""

    constant: float
    valley: float
    waist: float
    neck: float
    dip: float
    alone: float
    gulf: float
    stretch: float
    contrast: float
    thin: float
    overlap: float
    links: float
    scant: float
    pieces: float
    components: float
    copies: float
    mixing: float
    narrow: float
    planar: float


class Steps(NamedTuple):
    """The K − 1 joins, in order."""

    groups: ndarray  # (K − 1, 2): the one that is kept, and the one that is gone
    joints: ndarray  # where they met
    depths: ndarray
    log_odds: ndarray  # that the two are different, which never fall from one join to the next
    features: ndarray  # (K − 1, F)


class _Sums(NamedTuple):
    """What changes with each join. Each is (K,), or (K, K)."""

    owners: ndarray  # each component's group
    peaks: ndarray
    counts: ndarray
    pieces: ndarray
    volumes: ndarray  # the shares of all links
    links: ndarray
    overlaps: ndarray


_FEATURES = len(Features._fields)


def joined(groups: Groups, reasons: ndarray) -> Steps:
    """Join the two neighbours that are likeliest to be one, until one group is left.

    The log-odds that two are different are the largest of `reasons @ features`. The neck and the waist tell where to
    stop, but rank pairs badly, so they are measured only once a pair is chosen.
    """
    volumes = groups.links.sum(1) / groups.links.sum()
    parts = groups.joints.peaks, groups.counts, np.ones(len(volumes)), volumes, groups.links, groups.overlaps
    sums = _Sums(np.arange(len(volumes)), *(np.array(part, float) for part in parts))
    steps = Steps(*_joined(groups, sums, reasons, Room.of(groups.shapes)))
    return steps._replace(log_odds=_steadied(steps.log_odds))


def _steadied(log_odds: ndarray) -> ndarray:
    """Each is lowered to its mean with the next few, so that one chance neck keeps no level. Then none may fall."""
    lengths = np.arange(1, _RUN + 1)
    padded = np.append(log_odds, np.full(_RUN, np.inf))
    runs = padded[np.arange(len(log_odds))[:, None] + lengths - 1]
    return np.maximum.accumulate((runs.cumsum(1) / lengths).min(1))


@jit.kernel
def _joined(start: Groups, now: _Sums, reasons: ndarray, room: Room) -> tuple[ndarray, ...]:
    count, links = len(now.counts), now.links.sum()
    groups, joints = np.empty((count - 1, 2), np.int64), np.empty(count - 1, np.int64)
    depths, levels, noted = np.empty(count - 1), np.empty(count - 1), np.empty((count - 1, _FEATURES))

    ends = start.joints.pairs.copy()  # the groups that meet at each joint
    odds = np.full(len(ends), -np.inf)  # which is less than any, until a joint is judged; and inf once it is closed
    for step in range(count - 1):
        for joint in range(len(ends)):
            if odds[joint] == -np.inf:
                odds[joint] = _strongest(reasons, _features(start, now, joint, ends[joint], links, _UNMEASURED, 0.0))

        best = odds.argmin()
        kept, gone = ends[best, 0], ends[best, 1]
        neck, waist = neck_and_waist(start.shapes, now.owners, kept, gone, room)
        features = _features(start, now, best, ends[best], links, neck, waist)
        groups[step, 0], groups[step, 1], joints[step] = kept, gone, best
        depths[step], levels[step] = _depth(start, now, best, kept, gone), _strongest(reasons, features)
        for place, value in enumerate(features):
            noted[step, place] = value
        _add(now, kept, gone)
        _reconnect(ends, odds, start.joints.saddles, kept, gone, np.full(count, -1))
    return groups, joints, depths, levels, noted


@jit.inlined
def _features(
    start: Groups, now: _Sums, joint: int, pair: ndarray, all_links: float, neck: float, waist: float
) -> Features:
    a, b = pair[0], pair[1]
    rows = max(min(now.counts[a], now.counts[b]), 1.0)
    by_chance = now.volumes[a] * now.volumes[b] * all_links
    depth = _depth(start, now, joint, a, b)
    waist = waist if depth else 0.0  # it can only confirm a valley
    narrow, planar = _short_of(_WIDE, start.columns), _short_of(_ROOMY, start.columns)
    neck = _clearness(neck, rows) if neck != _UNMEASURED else _CLEAR_NECK * (1 - narrow) ** 2
    contrast = min(abs(now.peaks[a] - now.peaks[b]), _MOST_CONTRAST)
    beside = _clipped((start.joints.separations[joint] - _AROUND) / (_BESIDE - _AROUND), 0.0, 1.0)
    return Features(
        constant=1.0,
        valley=_clearness(depth, rows),
        waist=_clearness(waist, rows),
        neck=neck,
        dip=math.log1p(max(start.joints.z[joint] - _LEVEL_Z, 0.0)),
        alone=math.log(_clipped(start.joints.clearances[joint], _TOUCHING, _ALONE) / _TOUCHING),
        gulf=math.log(_clipped(start.joints.separations[joint], _GULF, _WIDEST_GULF) / _GULF),
        stretch=_clipped(start.stretches[joint], -_MOST_STRETCH, _MOST_STRETCH),
        contrast=contrast * beside,
        thin=narrow * (_clipped(start.slendernesses[joint], _STOUT, _THREAD) - _STOUT),
        overlap=math.log1p(now.overlaps[a, b] / rows / _SOME_OVERLAP),
        links=math.log((now.links[a, b] + 0.5) / by_chance),
        scant=math.log(max(_AMPLE_ROWS / rows, 1.0)),
        pieces=math.log(now.pieces[a] + now.pieces[b]),
        components=math.log(len(now.counts)),
        copies=start.copies,
        mixing=start.mixings[joint],
        narrow=narrow,
        planar=planar,
    )


@jit.inlined
def _clipped(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@jit.inlined
def _short_of(enough: int, columns: float) -> float:
    """From 1 in a narrow table, down to 0 in one of `enough` columns."""
    return _clipped(math.log(enough / columns) / math.log(enough / _NARROW), 0.0, 1.0)


@jit.inlined
def _clearness(depth: float, rows: float) -> float:
    return math.log1p(min(depth, _DEEPEST) * math.sqrt(rows / _ROWS_A_UNIT))


@jit.inlined
def _depth(start: Groups, now: _Sums, joint: int, a: int, b: int) -> float:
    """From the lower peak down to the saddle."""
    return max(min(now.peaks[a], now.peaks[b]) - start.joints.saddles[joint], 0.0)


@jit.inlined
def _strongest(reasons: ndarray, features: Features) -> float:
    most = -np.inf
    for reason in range(len(reasons)):
        odds = 0.0
        for place in range(_FEATURES):
            odds += reasons[reason, place] * features[place]
        most = max(most, odds)
    return most


@jit.inlined
def _add(now: _Sums, kept: int, gone: int) -> None:
    now.peaks[kept] = max(now.peaks[kept], now.peaks[gone])
    for component in range(len(now.owners)):
        if now.owners[component] == gone:
            now.owners[component] = kept
    for sums in (now.counts, now.pieces, now.volumes):
        sums[kept] += sums[gone]
    for table in (now.links, now.overlaps):
        for other in range(len(table)):
            table[kept, other] = table[other, kept] = table[kept, other] + table[gone, other]


@jit.inlined
def _reconnect(ends: ndarray, odds: ndarray, saddles: ndarray, kept: int, gone: int, highest: ndarray) -> None:
    """The joined group meets each neighbour at their highest saddle, which must be judged anew. Other joints close."""
    for joint in range(len(ends)):
        a, b = ends[joint, 0], ends[joint, 1]
        first, second = a in (kept, gone), b in (kept, gone)
        if odds[joint] < np.inf and (first or second):
            odds[joint], other = np.inf, b if first else a
            if first != second and (highest[other] < 0 or saddles[joint] > saddles[highest[other]]):
                highest[other] = joint
    for other in range(len(highest)):
        if highest[other] >= 0:
            ends[highest[other], 0], ends[highest[other], 1], odds[highest[other]] = kept, other, -np.inf
