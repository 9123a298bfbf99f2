"""Tell a new group by when its rows came. That also finds one which lies where the old components expect rows."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import xlogy

from ...clusters.tree import Tree
from ..excess import CLEAR, RISE, SURE_RISE
from ..lineage import SUDDEN_ODDS

Group = tuple[ndarray, int]  # some components, and the spell after which their rows came


class Claims(NamedTuple):
    """Which clusters the rows of K components should be in."""

    late: ndarray  # (K,): the cluster of the late group that each is part of, or −1
    held: ndarray  # (K, clusters): the rows that stay in each present cluster
    sizes: ndarray  # (K,): all rows

    def only(self, index: ndarray) -> "Claims":
        return Claims._make(part[index] for part in self)


def claims_of(free: Tree, table: ndarray, known: ndarray, most: int | None, scanned: Sequence[Group] = ()) -> Claims:
    """For the components of the `free` tree, with at `most` so many clusters. `scanned` groups are known to be late.

    `table`, (K, clusters, E), has the rows by component, present cluster and spell. `known` is as in `Cells`.
    A late group takes no rows that were as common before it came, and gives back any that it took for lack of detail.
    """
    late, held, later = np.full(len(table), -1), table.sum(2), table.shape[1]
    sizes, table, known = held.sum(1), table[..., 1:], known[1:]  # drawn rows lie less where true ones do
    for group, before in _late_groups(free, table, scanned) if len(known) else []:
        own = _own_cluster(table[group].sum(0), table.sum(0), before, known[before])
        if own is None and later >= (most or np.inf):
            continue
        late[group] = later if own is None else own
        later += own is None
        if own is not None and own < known[before]:  # an old cluster has only swollen
            continue

        steady = _are_steady(table, before)
        held[group] *= steady[group]
        if own is not None:
            has_another_home = np.delete(held, own, 1).any(1)
            held[steady[:, own] & has_another_home, own] = 0
    return Claims(late, held, sizes)


def _late_groups(free: Tree, table: ndarray, scanned: Sequence[Group]) -> Iterator[Group]:
    """Groups that share no component, as masks. The clearest of the tree's come first."""
    groups, used = _candidates(free), np.zeros(len(table), bool)
    evidence = np.array([rises(table[group].sum((0, 1)), table.sum((0, 1))) for group in groups])
    clear = evidence.max(1) > CLEAR + np.log(len(groups))  # among many groups, chance has many tries
    order = np.argsort(-evidence.max(1), kind="stable")[: clear.sum()]
    found = [(groups[place], int(evidence[place].argmax())) for place in order]
    found += [(np.isin(np.arange(len(table)), parts), before) for parts, before in scanned]
    for group, before in found:
        if not used[group].any() and not _has_drifted(group, free, table.sum(1)):
            used |= group
            yield group, before


def _are_steady(table: ndarray, before: int) -> ndarray:
    """Whether the share of each component's rows in each cluster has hardly risen since that spell, (K, clusters)."""
    early, late = (part.sum(2) for part in np.split(table, [before + 1], 2))
    return late * early.sum() < SURE_RISE * early * late.sum()


def rises(parts: ndarray, whole: ndarray, beyond: float = SURE_RISE) -> ndarray:
    """After each spell but the last: the evidence that a part's share has risen, or 0 if not by `RISE` times.

    It is the log-likelihood ratio against a rise of `beyond` times. The spells are on the last axis.
    """
    early, sizes = parts.cumsum(-1)[..., :-1], parts.sum(-1, keepdims=True)
    all_early = whole.cumsum()[:-1] + 1e-100
    most, bound = (all_early / (all_early + rise * (whole.sum() - all_early).clip(0)) for rise in (RISE, beyond))
    share = early / (sizes + 1e-100)
    share = np.where(share < most, share, bound)
    return sizes * (xlogy(share, share / bound) + xlogy(1 - share, (1 - share) / (1 - bound).clip(1e-100)))


def _has_drifted(group: ndarray, free: Tree, arrivals: ndarray) -> bool:
    """Whether the rest of the group's cluster has fallen off, as the trail of a moving one does."""
    clusters = free.of_component
    rest = ~group & (clusters == clusters[group][0])
    return rises(arrivals[rest].sum(0)[::-1], arrivals[~group].sum(0)[::-1]).max() > CLEAR


def _own_cluster(group: ndarray, every: ndarray, before: int, known: int) -> int | None:
    """The cluster that a group already is, if any. That came as late, or has most of its early rows in the group.

    Both tables are (clusters, E), and the group came after the spell `before`.
    """
    common, early = group.sum(1), slice(before + 1)
    came_with_it = (np.arange(len(group)) >= known) & (common > np.minimum(common.sum(), every.sum(1)) / 2)
    has_grown = group[:, early].sum(1) > every[:, early].sum(1) / 2
    same = came_with_it | has_grown
    return int((common * same).argmax()) if same.any() else None


def _candidates(free: Tree) -> list[ndarray]:
    """The clusters, and the parts of them that the rule would keep apart at `SUDDEN_ODDS`. Each is a mask, (K,)."""
    labels = free.groups_at(1 / (1 + SUDDEN_ODDS))
    found = [labels == label for label in range(labels.max() + 1)]
    for join in free.joins[len(labels) - len(found) : len(labels) - free.n_clusters]:
        labels[labels == labels[join.first]] = labels[join.second]
        found.append(labels == labels[join.second])
    return [group for group in found if free.votes[group].any()]
