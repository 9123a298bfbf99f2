"""Say when an update shows that the clusters are wrong. They keep their numbers all the same."""

import numpy as np
from numpy import ndarray

from ..clusters.grouping import drawn_tree
from ..clusters.tree import Tree
from ..mixture.model import Model
from ..notices import ClusterWarning, warn

_SURELY_ONE = 0.25  # the probability of being different, below which two clusters are worth a word
_SURELY_TWO = 0.95  # and above which two parts of one are; draws from Gaussians part more cleanly than rows do


def voice_misgivings(before: Model, clusters: ndarray, free: Tree) -> None:
    """The components are in these `clusters`, and a fit would give them the `free` tree. Old news is not repeated."""
    if news := _misgivings(clusters, free):
        news -= _misgivings(before.clusters, drawn_tree(before.mixture, before.n))
    for text in sorted(news):
        warn(text, ClusterWarning)


def _misgivings(clusters: ndarray, free: Tree) -> set[str]:
    fine, coarse = free.groups_at(_SURELY_ONE), free.groups_at(_SURELY_TWO)
    members = clusters == np.arange(clusters.max() + 1)[:, None]
    homes = np.array([np.bincount(fine[own]).argmax() for own in members])
    together = zip(*np.triu(homes[:, None] == homes, 1).nonzero())
    apart = [cluster for cluster, own in enumerate(members) if np.ptp(coarse[own])]
    return {
        *(f"Clusters {a} and {b} now look like one. They keep their numbers." for a, b in together),
        *(f"Cluster {c} now looks like several. It stays whole; with_clusters(None) groups afresh." for c in apart),
    }
