"""Find a late group that the search has mixed with old ones, by a scan of the rows' neighbourhoods."""

import math
from collections.abc import Iterator

import numpy as np
from numpy import ndarray
from scipy.special import kl_div
from torch import Tensor

from ...data.arrays import to_numpy
from ...neighbours.graph import neighbours
from ...neighbours.metric import squared_distances
from ..excess import CLEAR
from .arrivals import rises

_SMOOTHING = 10  # neighbours. Their mean sheds a row's own noise, which in many columns decides its distances.
_MOST_CENTRES = 2048  # so that the smallest neighbourhood holds a few, even in the largest young fit
_SIZES = np.geomspace(16, 512, 20).round().astype(int)  # fewer rows are just a few cells, and more get components
_MARGIN = 2  # times its size. A neighbourhood that has a late group so near is only the fringe of that.


def late_neighbourhoods(
    white: Tensor, arrivals: ndarray, clusters: ndarray, claimed: ndarray
) -> Iterator[tuple[ndarray, int]]:
    """The rows of each and the spell after which they came, the clearest first. None is near another, or `claimed`.

    The n `white` rows came by spell as in `arrivals`, (n, E), and are in these `clusters` of the search.
    """
    n = len(white)
    if arrivals.shape[1] < 2 or not len(sizes := _SIZES[n > _SIZES]):
        return
    order = np.random.default_rng(0).permutation(n)  # rows at equal distances would else be taken as they came
    arrivals, clusters, claimed = arrivals[order], clusters[order], claimed[order]
    points = _smoothed((white[order.tolist()] - white.median(0).values).float())
    distances = squared_distances(points[:: math.ceil(n / _MOST_CENTRES)], points)
    members = _nearest(distances, sizes[-1])
    inside = np.stack([spell[members].cumsum(1)[:, sizes - 1] for spell in arrivals.T], 2)
    clear = rises(inside, arrivals.sum(0)) > CLEAR + math.log(n / sizes[0])  # a try for each that shares no row
    if not len(risen := np.flatnonzero(clear.any((1, 2)))):
        return
    evidence = clear[risen] * rises(inside[risen], arrivals.sum(0), beyond=1)  # favours a whole group over its core
    members, margins = members[risen], np.minimum(_MARGIN * sizes, n)
    around = _nearest(distances[risen.tolist()], margins[-1])
    while True:
        evidence[claimed[around].cumsum(1)[:, margins - 1] > 0] = 0
        centre, size, before = np.unravel_index(evidence.argmax(), evidence.shape)
        if not evidence[centre, size, before]:
            return
        rows = members[centre, : sizes[size]]
        claimed[rows], evidence[centre, size] = True, 0  # among many equal rows, `around` may hold others
        rest = np.flatnonzero((clusters == np.bincount(clusters[rows]).argmax()) & ~claimed)
        when = np.add.reduceat(arrivals, np.r_[0, before + 1], 1)
        if len(rest) and _has_risen_alone(rows, rest, when) and not _has_an_echo(rows, rest, when, to_numpy(points)):
            yield order[rows], int(before)


def _nearest(distances: Tensor, count: int) -> ndarray:
    return to_numpy(distances.topk(int(count), largest=False).indices)


def _smoothed(points: Tensor) -> Tensor:
    near = neighbours(points, _SMOOTHING)[1]
    return sum((points[column] for column in near.T), points) / (_SMOOTHING + 1)


def _has_risen_alone(rows: ndarray, rest: ndarray, when: ndarray) -> bool:
    """Against the `rest` of their cluster, which has else only swollen. `when`, (n, 2), is early and late weight."""
    return _contrast(when[rows].sum(0), when[rest].sum(0)) > CLEAR + math.log(len(rows) + len(rest))


def _has_an_echo(rows: ndarray, rest: ndarray, when: ndarray, places: ndarray) -> bool:
    """Whether the far side of their cluster has changed too. It falls if the cluster drifts, and rises if it widens."""
    towards = places[rest] @ (places[rows].mean(0) - places[rest].mean(0))
    far = rest[towards.argsort()[: min(len(rows), len(rest) // 2)]]
    return _contrast(when[far].sum(0), np.delete(when, np.r_[rows, far], 0).sum(0)) > CLEAR


def _contrast(first: ndarray, second: ndarray) -> float:
    """The evidence, in nats, that two pairs of counts are not in one proportion."""
    table = np.array([first, second])
    return float(kl_div(table, np.outer(table.sum(1), table.sum(0)) / table.sum()).sum())
