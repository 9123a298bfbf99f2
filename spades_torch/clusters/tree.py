"""The order in which components join into clusters, and clusters into one."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

_PLAUSIBLE = 1 / 3  # the odds of an answer that is worth a word beside the likeliest


class Join(NamedTuple):
    first: int  # a component of each side
    second: int
    depth: float  # of the dip between the sides, in log-density below the lower peak
    clarity: float  # the odds that the sides are different clusters

    @property
    def probability(self) -> float:
        return self.clarity / (1 + self.clarity)


@dataclass(frozen=True, eq=False)
class Tree:
    """K − 1 joins, least clear first, and the level at which the tree is cut."""

    joins: list[Join]
    n_clusters: int
    backgrounds: ndarray  # (K,): True for components whose rows go to whichever cluster explains them best
    intervals: bool = False  # whether the clusters are intervals of a single column

    @classmethod
    def of(cls, joins: list[Join]) -> "Tree":
        """Cut at even odds."""
        return cls(joins, 1 + sum(join.clarity > 1 for join in joins), np.zeros(len(joins) + 1, bool))

    def cut(self, n_clusters: int) -> "Tree":
        return replace(self, n_clusters=n_clusters)

    @property
    def of_component(self) -> ndarray:
        """Each component's cluster, (K,), numbered in order of first appearance."""
        labels = np.arange(len(self.backgrounds))
        for join in self.joins[: len(labels) - self.n_clusters]:
            labels[labels == labels[join.first]] = labels[join.second]
        return renumber(labels)[0]

    @property
    def votes(self) -> ndarray:
        """Whether each component has a say in a row's cluster, (K,). In every cluster at least one has."""
        labels = self.of_component
        return ~self.backgrounds | ~np.isin(labels, labels[~self.backgrounds])

    def groups_at(self, probability: float) -> ndarray:
        """Each component's group, (K,), if all splits were kept that are at least so likely."""
        return self.cut(1 + sum(join.probability >= probability for join in self.joins)).of_component

    def small(self, weights: ndarray, least: float) -> ndarray:
        """Whether each component is in a group lighter than `least`, also once that has joined a neighbour, (K,)."""
        labels = self.groups_at(0.5)
        return (np.bincount(labels, weights) < least)[labels]

    def without(self, minor: ndarray) -> "Tree":
        """A cluster that has only `minor` components, (K,), joins its neighbour at even odds, as a background."""
        labels, below = self.of_component, len(minor) - self.n_clusters
        small = ~np.isin(labels, labels[~minor])
        is_large, forced, kept = ~small, [], []
        for join in self.joins[below:]:
            ends = [join.first, join.second]
            if is_large[ends].all():
                kept.append(join)
            else:
                forced.append(join._replace(clarity=1.0))
            both = np.isin(labels, labels[ends])
            labels[both], is_large[both] = labels[join.first], is_large[ends].any()
        joins = [*self.joins[:below], *forced, *kept]
        return replace(self, joins=joins, n_clusters=1 + len(kept), backgrounds=self.backgrounds | small)

    def of_clusters(self) -> "Tree":
        """For the mixture with one component for each cluster."""
        labels, above = self.of_component.tolist(), self.joins[len(self.backgrounds) - self.n_clusters :]
        joins = [join._replace(first=labels[join.first], second=labels[join.second]) for join in above]
        return replace(self, joins=joins, backgrounds=np.zeros(self.n_clusters, bool))

    def rivals(self) -> list[int]:
        """The other numbers of clusters that are plausible, likeliest first.

        A number's probability is that all later joins are wrong, and no earlier. The first and the last collect all
        the doubt that is left. So each join on the way to a rival must be in doubt itself, too.
        """
        chances = np.diff([0, *(join.probability for join in self.joins), 1])[::-1]
        fewest = 1 + sum(join.clarity > 1 / _PLAUSIBLE for join in self.joins)
        most = 1 + sum(join.clarity >= _PLAUSIBLE for join in self.joins)
        others = (count for count in range(fewest, most + 1) if count != self.n_clusters)
        likely = [count for count in others if chances[count - 1] >= _PLAUSIBLE * chances[self.n_clusters - 1]]
        return sorted(likely, key=lambda count: -chances[count - 1])

    def reordered(self, order: ndarray) -> "Tree":
        """For the mixture whose j-th component is this one's `order[j]`."""
        new = order.argsort().tolist()
        joins = [join._replace(first=new[join.first], second=new[join.second]) for join in self.joins]
        return replace(self, joins=joins, backgrounds=self.backgrounds[order])

    def above_the_cut(self) -> list[tuple[tuple[int, ...], tuple[int, ...], Join]]:
        """The joins that are still to come, each with the clusters on its two sides."""
        labels = self.of_component
        sides: dict[int, tuple[int, ...]] = {cluster: (cluster,) for cluster in range(self.n_clusters)}
        steps = []
        for join in self.joins[len(labels) - self.n_clusters :]:
            left, right = sorted([sides[labels[join.first]], sides[labels[join.second]]])
            sides |= dict.fromkeys(left + right, tuple(sorted(left + right)))
            steps.append((left, right, join))
        return steps

    def export(self) -> dict[str, list | int]:
        joins = [list(join) for join in self.joins]
        return vars(self) | {"joins": joins, "backgrounds": self.backgrounds.tolist()}

    @classmethod
    def restore(cls, saved: dict) -> "Tree":
        joins = [Join(int(i), int(j), float(depth), float(clarity)) for i, j, depth, clarity in saved["joins"]]
        return cls(joins, int(saved["n_clusters"]), np.array(saved["backgrounds"], bool), bool(saved["intervals"]))


def renumber(labels: ndarray) -> tuple[ndarray, ndarray]:
    """Labels numbered 0, 1, … in order of first appearance, and the old label of each new one."""
    old, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return first.argsort().argsort()[inverse], old[first.argsort()]
