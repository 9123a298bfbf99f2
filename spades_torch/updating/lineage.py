"""Keep the clusters' numbers while components are added and move."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from ..clusters.tree import Join, Tree, renumber

_SUDDEN_ODDS = 10  # for a group of its own, if it came all at once; the tail of an old one would have been there before
_SURELY_ONE = 0.25  # the probability of being different, below which two clusters are worth a word


def extended(old: Tree, free: Tree, sudden: ndarray, most: int | None) -> Tree:
    """The old clusters, with later components placed as in the `free` tree of all, and at most so many clusters.

    `sudden` marks those of the later ones whose rows the old ones had nothing like.
    """
    settled, known = len(old.backgrounds) - old.n_clusters, len(old.backgrounds)
    labels = np.r_[old.of_component, old.n_clusters + np.arange(len(free.backgrounds) - known)]
    below, above = list(old.joins[:settled]), list[Join]()
    for join in free.joins:
        low, high = sorted(labels[[join.first, join.second]])
        apart = low < old.n_clusters and sudden[labels[known:] == high].any()
        wanted = join.clarity * (_SUDDEN_ODDS if apart else 1) <= 1 or len(np.unique(labels)) > (most or len(labels))
        if wanted and low < high and high >= old.n_clusters:
            labels[labels == high] = low
            below.append(join._replace(clarity=min(join.clarity, 1.0)))

    islands = labels.copy()
    for join in free.joins:
        first, second = islands[[join.first, join.second]]
        if first != second:
            islands[islands == first] = second
            above.append(join)
    backgrounds = np.r_[old.backgrounds, free.backgrounds[known:]]
    return replace(old, joins=below + above, n_clusters=len(above) + 1, backgrounds=backgrounds)


def grown_together(clusters: ndarray, free: Tree) -> set[tuple[int, int]]:
    """The pairs among these components' clusters that the free tree is nearly sure are one."""
    sure = free.cut(1 + sum(join.probability > _SURELY_ONE for join in free.joins)).of_component[: len(clusters)]
    homes = renumber(np.array([np.bincount(sure[clusters == c]).argmax() for c in range(clusters.max() + 1)]))[0]
    return {(int(a), int(b)) for a, b in zip(*np.triu(homes[:, None] == homes, 1).nonzero())}
