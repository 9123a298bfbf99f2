"""Fit the components of a fresh search to the clusters that already have their numbers."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from ...data.arrays import to_numpy
from ..births import FEWEST
from .arrivals import Claims

_STRADDLING = 0.03  # of a component's rows may change their cluster. With more, it is cut along the border.


class Pieces(NamedTuple):
    """P components, each within one cluster."""

    shares: Tensor  # (P, n)
    parents: ndarray  # (P,): the component of the search that each is a piece of
    clusters: ndarray  # (P,)

    @classmethod
    def of(cls, shares: Tensor, votes: ndarray, told: Tensor, claims: Claims) -> "Pieces":
        """From K components' `shares` of the rows, and the clusters', which are `told`.

        A component's home is its late cluster, or else the one that holds most of it. One without `votes` is not cut.
        """
        late, held, sizes = claims
        homes = np.where(late < 0, held.argmax(1), late)
        wanted = np.zeros((len(held), max(len(told), homes.max() + 1)), bool)
        wanted[votes, : len(told)] = (held > np.maximum(_STRADDLING * sizes[:, None], FEWEST))[votes]
        wanted[np.arange(len(held)), homes] = True
        for cluster in np.flatnonzero(~wanted[votes].any(0)[: len(told)]):  # however small, it must keep its number
            wanted[np.where(votes, to_numpy(shares @ told[cluster]), -1).argmax(), cluster] = True

        parents, clusters = wanted.nonzero()
        at_home, cut = clusters == homes[parents], shares[parents.tolist()]
        away = np.flatnonzero(~at_home).tolist()
        cut[away] *= told[clusters[away].tolist()]
        rest = shares.index_add(0, torch.from_numpy(parents[away]).to(shares.device), cut[away], alpha=-1)
        cut[np.flatnonzero(at_home).tolist()] = rest.clamp_(min=0)
        return cls(cut, parents, clusters)

    def heirs_first(self, shares: Tensor, clusters: ndarray) -> "Pieces":
        """The place of each old component, with its `shares`, goes to a piece of its cluster that has much in common
        with it. A cluster that now has fewer gives up its last places."""
        count, common = len(self.clusters), to_numpy(shares @ self.shares.T)
        places = len(clusters) + self.clusters * count + np.arange(count)
        for cluster in range(clusters.max() + 1):
            own = np.flatnonzero(self.clusters == cluster)
            vacant = np.flatnonzero(clusters == cluster)[: len(own)]
            places[own[linear_sum_assignment(common[np.ix_(vacant, own)], maximize=True)[1]]] = vacant
        return self.only(places.argsort())

    def only(self, index: ndarray) -> "Pieces":
        return Pieces(self.shares[index.tolist()], self.parents[index], self.clusters[index])
