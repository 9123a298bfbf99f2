"""The order in which components join into clusters, and clusters into one."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray


class Join(NamedTuple):
    first: int  # a component of each side
    second: int
    depth: float  # of the dip between the sides, in log-density below the lower peak
    clarity: float  # above 1 for a split that is kept by default; see docs/clusters.md


@dataclass(frozen=True, eq=False)
class Tree:
    """K − 1 joins, least clear first, and the level at which the tree is cut."""

    joins: list[Join]
    n_clusters: int
    backgrounds: ndarray  # (K,): True for components whose rows go to whichever cluster explains them best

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

    def parted(self, place: int) -> "Tree":
        """With the join at this place moved above the cut."""
        join = self.joins[place]
        joins = [*self.joins[:place], join._replace(clarity=1 / (1 - join.clarity)), *self.joins[place + 1 :]]
        return Tree(sorted(joins, key=lambda join: join.clarity), self.n_clusters + 1, self.backgrounds)

    def sides(self, place: int) -> tuple[ndarray, ndarray]:
        """The two parts into which a cluster falls without the join at this place below the cut."""
        join, others = self.joins[place], [*self.joins[:place], *self.joins[place + 1 :]]
        labels = Tree(others, self.n_clusters + 1, self.backgrounds).of_component
        return np.flatnonzero(labels == labels[join.first]), np.flatnonzero(labels == labels[join.second])

    def reordered(self, order: ndarray) -> "Tree":
        """For the mixture whose j-th component is this one's `order[j]`."""
        new = order.argsort().tolist()
        joins = [join._replace(first=new[join.first], second=new[join.second]) for join in self.joins]
        return Tree(joins, self.n_clusters, self.backgrounds[order])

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
        return {"joins": joins, "n_clusters": self.n_clusters, "backgrounds": self.backgrounds.tolist()}

    @classmethod
    def restore(cls, saved: dict) -> "Tree":
        joins = [Join(int(i), int(j), float(depth), float(clarity)) for i, j, depth, clarity in saved["joins"]]
        return cls(joins, int(saved["n_clusters"]), np.array(saved["backgrounds"], bool))


def renumber(labels: ndarray) -> tuple[ndarray, ndarray]:
    """Labels numbered 0, 1, … in order of first appearance, and the old label of each new one."""
    old, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return first.argsort().argsort()[inverse], old[first.argsort()]
