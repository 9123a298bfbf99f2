"""Keep the clusters' numbers while components are added and move."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from ..clusters.tree import Join, Tree


def extended(old: Tree, free: Tree, odds: ndarray, most: int | None) -> Tree:
    """The old clusters, with later components placed as in the `free` tree of all, and at most so many clusters.

    `odds` are the prior ones that each of the later components belongs to no old cluster.
    """
    settled, known = len(old.backgrounds) - old.n_clusters, len(old.backgrounds)
    labels = np.r_[old.of_component, old.n_clusters + np.arange(len(free.backgrounds) - known)]
    below = list(old.joins[:settled])
    for join in free.joins:
        low, high = sorted(labels[[join.first, join.second]])
        prior = odds[labels[known:] == high].max() if low < old.n_clusters <= high else 1
        wanted = join.clarity * prior <= 1 or len(np.unique(labels)) > (most or len(labels))
        if wanted and low < high and high >= old.n_clusters:
            labels[labels == high] = low
            below.append(join._replace(clarity=min(join.clarity, 1.0)))

    above = _connecting(labels, free.joins)
    backgrounds = np.r_[old.backgrounds, free.backgrounds[known:]]
    return replace(old, joins=below + above, n_clusters=len(above) + 1, backgrounds=backgrounds)


def held_to(clusters: ndarray, free: Tree) -> Tree:
    """A tree whose cut gives these clusters, (K,), with the joins of the `free` one wherever they serve."""
    inner = [join for join in free.joins if clusters[join.first] == clusters[join.second]]
    firsts = np.unique(clusters, return_index=True)[1][clusters].tolist()
    forced = [Join(first, other, 0.0, 1.0) for other, first in enumerate(firsts)]
    below = [
        join._replace(clarity=min(join.clarity, 1.0)) for join in _connecting(np.arange(len(clusters)), inner + forced)
    ]
    above = _connecting(clusters, free.joins)
    return replace(free, joins=below + above, n_clusters=len(above) + 1)


def _connecting(labels: ndarray, joins: list[Join]) -> list[Join]:
    """Those of the joins that connect groups which no earlier one did."""
    labels, found = labels.copy(), []
    for join in joins:
        first, second = labels[[join.first, join.second]]
        if first != second:
            labels[labels == first] = second
            found.append(join)
    return found
