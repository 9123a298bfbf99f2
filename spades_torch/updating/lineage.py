"""Keep the clusters' numbers while components are added and move."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy import ndarray

from ..clusters.tree import Join, Tree

SUDDEN_ODDS = 100  # for a group of its own; the tail or the core of an old one would have been there before


def placed(old: ndarray, free: Tree, odds: ndarray, most: int | None) -> ndarray:
    """The clusters of all components: the `old` ones', then later ones' as in the `free` tree, and at most so many.

    `odds` are the prior ones that each of the later components belongs to no old cluster.
    """
    first_new = old.max() + 1
    labels = np.r_[old, first_new + np.arange(len(odds))]
    for join in free.joins:
        low, high = sorted(labels[[join.first, join.second]])
        if low == high or high < first_new:
            continue
        prior = odds[labels[len(old) :] == high].max() if low < first_new else 1
        if join.clarity * prior <= 1 or len(np.unique(labels)) > (most or len(labels)):
            labels[labels == high] = low
    return labels


def without_splinters(labels: ndarray, first_new: int, sure: ndarray, groups: ndarray) -> ndarray:
    """A new cluster without a `sure` component joins the first new one in its group. The arrays are (K,)."""
    labels, new = labels.copy(), labels >= first_new
    for label in np.setdiff1d(labels[new], labels[sure]):
        own = labels == label
        labels[own] = labels[new & np.isin(groups, groups[own])].min()
    return labels


def kinship(known: int, free: Tree) -> ndarray:
    """A number for each component after the `known` ones. Those that the tree joins directly have the same."""
    labels = np.arange(len(free.backgrounds) - known)
    for join in free.joins:
        if join.clarity <= 1 and min(join.first, join.second) >= known:
            labels[labels == labels[join.first - known]] = labels[join.second - known]
    return labels


def odds_against_the_bulk(old: ndarray, weights: ndarray, free: Tree) -> ndarray:
    """For each component after the `old` ones: the clarity of the join that brings it to most of an old cluster."""
    held = np.zeros((len(weights), old.max() + 1))  # by each group, as shares of each old cluster
    held[np.arange(len(old)), old] = weights[: len(old)] / np.bincount(old, weights[: len(old)])[old]
    groups, odds = np.arange(len(weights)), np.full(len(weights), np.inf)
    for join in free.joins:
        kept, gone = groups[[join.first, join.second]]
        groups[groups == gone] = kept
        held[kept] += held[gone]
        if held[kept].max() > 0.5:
            np.minimum(odds, join.clarity, out=odds, where=groups == kept)
    return odds[len(old) :]


def held_to(clusters: ndarray, free: Tree, settled: Sequence[Join] = ()) -> Tree:
    """A tree whose cut gives these clusters, (K,). It has the `settled` joins, and the `free` ones where they serve."""
    inner = [join for join in free.joins if clusters[join.first] == clusters[join.second]]
    forced = [Join(int((clusters == cluster).argmax()), other, 0.0, 1.0) for other, cluster in enumerate(clusters)]
    unclear = [join._replace(clarity=min(join.clarity, 1.0)) for join in inner + forced]
    below, above = _connecting(np.arange(len(clusters)), [*settled, *unclear]), _connecting(clusters, free.joins)
    return replace(free, joins=below + above, n_clusters=len(above) + 1)


def extended(old: Tree, clusters: ndarray, free: Tree) -> Tree:
    """The old tree, with later components in these clusters."""
    known = len(old.backgrounds)
    tree = held_to(clusters, free, old.joins[: known - old.n_clusters])
    return replace(tree, backgrounds=np.r_[old.backgrounds, free.backgrounds[known:]], intervals=old.intervals)


def _connecting(labels: ndarray, joins: list[Join]) -> list[Join]:
    """Those of the joins that connect groups which no earlier one did."""
    labels, found = labels.copy(), []
    for join in joins:
        first, second = labels[[join.first, join.second]]
        if first != second:
            labels[labels == first] = second
            found.append(join)
    return found
