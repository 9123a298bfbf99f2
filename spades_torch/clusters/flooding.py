"""Group components into clusters: hills of the density with a real dip between them.

Real clusters are seldom Gaussian, so the best density has more components than the data have clusters. Each component
first joins the peak whose slope it lies on. Then the water falls, and where two hills meet a judge says whether they
stay apart. A hill meets each other hill once, at their highest saddle, so a low background cannot chain them.
"""

from typing import NamedTuple, Protocol

import numpy as np
from numpy import ndarray

from .landscape import Landscape
from .tree import Join, Tree

_STRAY_DIP = 2.0  # in log-density; rows behind such a dip that make no cluster are no part of their neighbour either


class Meeting(NamedTuple):
    """Of the hill with the lower peak, and the other."""

    pair: int  # where they meet, in the landscape's pairs
    ends: tuple[int, int]  # that pair's components: the lower hill's, and the other's
    lower: ndarray  # the hills' components
    upper: ndarray
    depth: float  # from the lower peak to the saddle
    rows: float  # of the smaller hill


class Judge(Protocol):
    def order(self) -> ndarray:
        """The landscape's pairs, in the order in which the water uncovers them."""

    def stay_apart(self, meeting: Meeting) -> bool: ...

    def weigh(self, meeting: Meeting) -> float:
        """How much would be lost by a join. This ranks the joins on either side of the cut."""


def flood(land: Landscape, judge: Judge) -> Tree:
    hills, islands = np.arange(len(land.mixture)), np.arange(len(land.mixture))
    strays, ranked = np.zeros(len(hills), bool), []
    for pair in judge.order().tolist():
        if islands[land.pairs[pair, 0]] == islands[land.pairs[pair, 1]]:
            continue
        meeting = _meeting(land, hills, pair)
        (low, high), apart = meeting.ends, judge.stay_apart(meeting)
        islands[islands == islands[low]] = islands[high]
        if not apart:
            hills[meeting.lower] = hills[high]
        if not apart and meeting.depth > _STRAY_DIP and meeting.rows < _least_rows(land):
            strays[min(meeting.lower, meeting.upper, key=lambda hill: land.counts[hill].sum())] = True
        weight = judge.weigh(meeting)
        ranked.append(Join(low, high, meeting.depth, 1 + weight if apart else weight / (1 + weight)))
    ranked.sort(key=lambda join: join.clarity)
    return Tree(ranked, len(np.unique(hills)), strays | _covers_another(land, hills))


def _least_rows(land: Landscape) -> float:
    return (land.mixture.dim + 1) * np.log(max(land.counts.sum(), 2))


def _meeting(land: Landscape, hills: ndarray, pair: int) -> Meeting:
    low, high = sorted(land.pairs[pair].tolist(), key=lambda j: land.heights[hills == hills[j]].max())
    lower, upper = np.flatnonzero(hills == hills[low]), np.flatnonzero(hills == hills[high])
    depth = max(0.0, float(land.heights[lower].max() - land.saddles[pair]))
    return Meeting(
        pair, (low, high), lower, upper, depth, float(min(land.counts[lower].sum(), land.counts[upper].sum()))
    )


def _covers_another(land: Landscape, hills: ndarray) -> ndarray:
    """Whether each component's bulk covers the top of another hill. It then says nothing of where a row belongs."""
    by_height = np.argsort(-land.heights, kind="stable")
    tops = by_height[np.unique(hills[by_height], return_index=True)[1]]
    covers = ((land.distances[:, tops] < land.mixture.dim + 1) & (hills[:, None] != hills[tops])).any(1)
    covers[tops] = False
    return covers
