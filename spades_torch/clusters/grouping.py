"""Make the tree of a mixture, with its rows or without."""

from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray

from ..em.gaussians import Gaussians
from ..em.rows import Rows
from .cloud import Cloud
from .dips import Witness
from .flooding import flood
from .judges import ByDensity, ByLabels, ByRows
from .landscape import Landscape
from .linkage import Linkage
from .projection import Axis
from .tree import Tree

_FAR_WIDER = 0.55  # in log-width, which is three times the variance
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


def linked_tree(mixture: Gaussians, counts: ndarray, rows: Rows, grid: ndarray, rng: np.random.Generator) -> Tree:
    """The clusters of many columns, by the rows' neighbours. The arguments are as for `confirmed_tree`."""
    if len(mixture) == 1:
        return _leaf()
    joins = Linkage(Cloud.of(rows, mixture, grid, rng), counts).joins()
    tree = Tree(joins, 1 + sum(join.clarity > 1 for join in joins), np.zeros(len(mixture), bool))
    return replace(tree, backgrounds=_vast(mixture, tree.of_component))


def _vast(mixture: Gaussians, clusters: ndarray) -> ndarray:
    """Whether each component covers a far narrower one of another cluster, (K,), as shared tails and clutter do."""
    means, log_widths = torch.from_numpy(mixture.means.copy()), -mixture.log_peaks / mixture.dim
    if np.ptp(log_widths) < _FAR_WIDER:
        return np.zeros(len(mixture), bool)
    distances = mixture.form.distances(means.T, means[..., None], torch.from_numpy(mixture.factors)).numpy()
    covered = (distances < mixture.dim) & (log_widths[:, None] > log_widths + _FAR_WIDER)
    return (covered & (clusters[:, None] != clusters)).any(1)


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
