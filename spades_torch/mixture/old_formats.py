"""A tree for the files and checkpoints of format 1, which hold only the clusters.

Their coarser levels must stay as they were, so the rule has no say. Each component first joins the peak on whose slope
it lies. Then hills meet at their highest saddles, and a join is the clearer the more rows and depth it has.
"""

import math

import numpy as np
from numpy import ndarray

from ..clusters.features.landscape import Landscape
from ..clusters.tree import Join, Tree
from ..em.gaussians import Gaussians

_NO_DIP = 0.02  # in log-density; a component with no more than this on its way uphill lies on another's slope
_LEAST_DIP = 0.1
_MEAN_COST = 0.7  # of BIC's price for a weight and a mean: the unit of clarity


def given_tree(mixture: Gaussians, counts: ndarray, labels: ndarray, votes: ndarray) -> Tree:
    """A tree whose cut gives these clusters."""
    if len(mixture) == 1:
        return Tree.of([])
    firsts = np.unique(labels, return_index=True)[1]
    land = Landscape.of(mixture, counts, firsts[labels])
    price = _MEAN_COST * (mixture.dim + 1) * math.log(max(counts.sum(), 2))
    order = np.r_[_slopes(land), np.argsort(-land.saddles, kind="stable")]
    across = labels[land.pairs[:, 0]] != labels[land.pairs[:, 1]]

    hills, islands, joins = np.arange(len(mixture)), np.arange(len(mixture)), []
    for pair in order[across[order].argsort(kind="stable")]:
        low, high = sorted(land.pairs[pair].tolist(), key=lambda j: land.heights[hills == hills[j]].max())
        if islands[low] == islands[high]:
            continue
        lower, upper = hills == hills[low], hills == hills[high]
        depth = max(0.0, float(land.heights[lower].max() - land.saddles[pair]))
        weight = float(min(counts[lower].sum(), counts[upper].sum())) * math.sqrt(depth + _LEAST_DIP) / price
        joins.append(Join(low, high, depth, 1 + weight if across[pair] else weight / (1 + weight)))
        islands[islands == islands[low]] = islands[high]
        if not across[pair]:
            hills[lower] = hills[high]
    return Tree(sorted(joins, key=lambda join: join.clarity), len(firsts), ~votes)


def _slopes(land: Landscape) -> ndarray:
    """For each component on a slope, highest first, its pair with the nearest neighbour uphill."""
    lower = land.pairs[np.arange(len(land.pairs)), land.heights[land.pairs].argmin(1)]
    smooth = np.flatnonzero(land.dips < _NO_DIP)
    smooth = smooth[land.gaps[tuple(land.pairs[smooth].T)].argsort(kind="stable")]
    nearest = smooth[np.unique(lower[smooth], return_index=True)[1]]
    return nearest[np.argsort(-land.heights[lower[nearest]], kind="stable")]
