"""Give the clusters of a new fit the numbers of the old ones with which they share their rows."""

from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..clusters.tree import Tree
from ..data.arrays import to_numpy
from ..mixture.lineage import Event
from ..mixture.model import Model
from .reservoir import Reservoir

_HABIT = 2.0  # the prior odds of the old grouping, if nearly all rows are old
_RISE = 4  # a group is new if its share of the new rows is clearly over this many times its share of the old ones


class Overlap:
    """How the rows of the reservoir were labelled by the `old` model. Those that it could not explain count as new."""

    def __init__(self, old: Model, kept: Reservoir) -> None:
        self.old, self.kept = old, kept
        self.labels = old.cluster_labels(kept.rows)
        self.known = (kept.weights - kept.news).clamp(min=0) * ~kept.waiting
        self.share = float(self.known.sum()) / kept.total

    def table(self, groups: Tensor, count: int) -> tuple[ndarray, ndarray]:
        """For groups of the rows: their weight of each old cluster, (count, numbers), and of new rows, (count,)."""
        shared = self.known.new_zeros(count, self.old.lineage.issued)
        shared.index_put_((groups, self.labels), self.known, accumulate=True)
        new = self.known.new_zeros(count).index_add_(0, groups, self.kept.weights - self.known)
        return to_numpy(shared), to_numpy(new)

    def have_risen(self, shared: ndarray, new: ndarray) -> ndarray:
        """Whether each group of a `table` is new."""
        return (new - 2 * np.sqrt(new * self.old.copies)) * self.share > _RISE * shared.sum(1) * (1 - self.share)

    def newborn(self, found: Model) -> ndarray:
        """For each of its clusters, whether it is new, and is not where most of an old one went."""
        shared, new = self.table(found.cluster_labels(self.kept.rows), found.tree.n_clusters)
        return self.have_risen(shared, new) & ~(shared > shared.sum(0) / 2).any(1)


def steadied(found: Model, overlap: Overlap) -> Model:
    """With the old grouping, wherever the new one is not clearly likelier."""
    shared, new = overlap.table(found.labels(overlap.kept.rows), len(found.mixture))
    groups, halves, habit, joins = np.arange(len(shared)), shared.sum(0) / 2, _HABIT**overlap.share, []
    for join in found.tree.joins:
        sides = groups[[join.first, join.second]]
        # `min_cluster_size` has forced those at even odds, and a new group has no old grouping.
        if join.clarity != 1 and shared[sides].any(1).all() and not overlap.have_risen(shared[sides], new[sides]).any():
            if (shared[sides] > halves).any(1).all():  # each side is most of an old cluster
                join = join._replace(clarity=join.clarity * habit)
            elif not np.ptp(shared[sides].argmax(1)):
                join = join._replace(clarity=join.clarity / habit)
        joins.append(join)
        if join.clarity <= 1:
            groups[groups == sides[1]] = sides[0]
            shared[sides[0]], new[sides[0]] = shared[sides].sum(0), new[sides].sum()
    joins.sort(key=lambda join: join.clarity)
    tree = replace(found.tree, joins=joins, n_clusters=Tree.of(joins).n_clusters)
    return found if np.array_equal(tree.of_component, found.clusters) else replace(found, tree=tree)


def numbered(found: Model, overlap: Overlap) -> Model:
    """Each old number goes to the cluster with most of its rows. Of several numbers, the heaviest one stays."""
    lineage, rows = overlap.old.lineage, overlap.kept.rows
    lost = found.is_outlier(rows)
    groups = torch.where(lost, found.tree.n_clusters, found.cluster_labels(rows))
    shared, new = overlap.table(groups, found.tree.n_clusters + 1)
    numbers, events = np.full(found.tree.n_clusters, -1), list[tuple[str, int, int | None]]()
    for number in sorted(lineage.numbers, key=lambda number: -shared[:, number].max()):
        heir = int(shared[:, number].argmax())
        if heir == len(numbers) or not shared[heir, number]:
            events.append(("faded", number, None))
        elif numbers[heir] < 0:
            numbers[heir] = number
        else:
            events.append(("merged", number, int(numbers[heir])))
    born = overlap.have_risen(shared, new) | ~shared.any(1)
    for number, cluster in enumerate(np.flatnonzero(numbers < 0), lineage.issued):
        numbers[cluster] = number
        events.append(("born", number, None) if born[cluster] else ("split", number, int(shared[cluster].argmax())))
    history = lineage.events + tuple(Event(lineage.updates, found.n, *event) for event in events)
    ordered = found.reordered(numbers[found.clusters].argsort(kind="stable"))
    return replace(ordered, history=lineage._replace(numbers=tuple(sorted(numbers.tolist())), events=history))
