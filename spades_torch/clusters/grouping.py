"""Make the tree of a mixture, with its rows or without."""

import numpy as np
from numpy import ndarray

from ..em.gaussians import Gaussians
from ..em.rows import Rows
from .dips import Witness
from .flooding import flood
from .judges import ByDensity, ByLabels, ByRows
from .landscape import Landscape
from .projection import Axis
from .tree import Tree

# Embeddings have groups within groups, such as the utterances of one speaker, and in many dimensions a dip parts them
# all. There a split is a detail if it is less than this many widths wide, and the main ones are wider by this factor.
_NARROW, _FAR_WIDER = 7.0, 1.35
_SHOULDERS = 5  # of the joins with the most rows on both sides are put to the rows once more
_SHOULDER_ROWS = 300  # fewer could not prove a dip that the mixture has missed
_SHOULDER_WIDTHS = 2.5  # closer Gaussians have next to no dip


def confirmed_tree(mixture: Gaussians, counts: ndarray, rows: Rows, grid: ndarray) -> Tree:
    """The clusters that the rows confirm. `counts` is the number of independent rows behind each component."""
    if len(mixture) == 1:
        return _leaf()
    land = Landscape.of(mixture, counts)
    judge = ByRows(land, Witness(rows, mixture, grid))
    tree = flood(land, judge)
    while (place := _shoulder(tree, judge)) is not None:
        tree = tree.parted(place)
    return tree


def _shoulder(tree: Tree, judge: ByRows) -> int | None:
    """A join within a cluster across which the rows dip, although the mixture has all but smoothed that away."""
    counts, votes = judge.land.counts, tree.votes
    if counts.sum() < 2 * _SHOULDER_ROWS:
        return None
    splits = [tree.sides(place) for place in range(len(counts) - tree.n_clusters)]
    rows = np.array([min(counts[side[votes[side]]].sum() for side in sides) for sides in splits])
    for place in np.argsort(-rows, kind="stable")[:_SHOULDERS].tolist():
        wide = (
            rows[place] > _SHOULDER_ROWS and Axis.of(judge.land.mixture, *splits[place]).separation > _SHOULDER_WIDTHS
        )
        if wide and judge.dip_between(*splits[place], unbent=True):
            return place
    return None


def without_details(tree: Tree, mixture: Gaussians, counts: ndarray) -> Tree:
    """For embeddings: join clusters that have fewer rows than dimensions, then those that are only details."""
    limit = None
    while tree.n_clusters > 1:
        labels, first = tree.of_component, len(mixture) - tree.n_clusters
        sides = [[np.flatnonzero(labels == labels[end]) for end in join[:2]] for join in tree.joins[first:]]
        rows = np.array([min(counts[one].sum(), counts[other].sum()) for one, other in sides])
        if rows.min() < mixture.dim:
            tree = tree.joined(first + int(rows.argmin()))
            continue
        widths = np.array([Axis.of(mixture, *pair).separation for pair in sides])
        limit = limit or min(_NARROW, np.average(widths, weights=rows) / _FAR_WIDER)
        if widths.min() >= limit:
            break
        tree = tree.joined(first + int(widths.argmin()))
    return tree


def density_tree(mixture: Gaussians, counts: ndarray) -> Tree:
    if len(mixture) == 1:
        return _leaf()
    land = Landscape.of(mixture, counts)
    return flood(land, ByDensity(land))


def given_tree(mixture: Gaussians, counts: ndarray, labels: ndarray, votes: ndarray) -> Tree:
    """A tree whose cut gives these clusters."""
    if len(mixture) == 1:
        return _leaf()
    firsts = np.unique(labels, return_index=True)[1]
    land = Landscape.of(mixture, counts, np.c_[firsts[labels], np.arange(len(labels))])
    tree = flood(land, ByLabels(land, labels))
    return Tree(tree.joins, tree.n_clusters, ~votes)


def _leaf() -> Tree:
    return Tree([], 1, np.zeros(1, bool))
