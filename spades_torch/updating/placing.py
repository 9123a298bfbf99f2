"""Decide which of an update's new components are new clusters."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..clusters.tree import Tree
from ..data.arrays import to_numpy
from ..em.gaussians import Gaussians
from ..em.rows import Rows
from ..mixture.model import Model
from .balance import Balance
from .excess import Newcomers
from .lineage import SUDDEN_ODDS, kinship, odds_against_the_bulk, placed, without_splinters

_UPSETTING_ODDS = 10  # lower than `SUDDEN_ODDS`, because the front of a cluster that drifts upsets the balance too


class Signs(NamedTuple):
    """What an update's rows show under the `old` model."""

    old: Model
    batch: Rows
    typicality: ndarray  # of the batch
    pool: Rows  # the waiting rows, and the batch
    balance: Balance
    total: float  # the weight of all rows so far

    def clusters(self, mixture: Gaussians, free: Tree, most: int | None) -> ndarray:
        """Of all components, of which the old ones come first. A fit would give them the `free` tree.

        A newcomer that came all at once is likely a new group, one that trickled in may be, and any other is not.
        """
        old, known = self.old, len(self.old.mixture)
        kin = kinship(known, free)
        fresh = Newcomers(old, mixture, kin, self.batch, self.typicality)
        striking = fresh.outnumber_all_as_strange(float(self.batch.weights.sum()))
        signs = [striking | fresh.crowd_their_place(), self._upset_the_balance(mixture, kin)]
        prior = np.select(signs, [SUDDEN_ODDS, _UPSETTING_ODDS], 0) * ~fresh.have_moved()
        pooled = Newcomers(old, mixture, kin, self.pool, to_numpy(old.typicality(self.pool.columns.T)))
        steady = pooled.outnumber_all_as_strange(self.total)

        is_hill = ~free.backgrounds[known:]  # the long tails of a new group come with it, and are no further group
        # A faint old component on which a new group lands is one hill with it, but does not tie it to the old cluster.
        clear = prior > 1 / odds_against_the_bulk(old.clusters, mixture.weights, free).clip(1e-100)
        odds = np.select([clear & is_hill, steady & is_hill], [np.inf, 1], 1 / SUDDEN_ODDS)
        clusters = placed(old.clusters, free, odds, most)

        # A crowded place speaks for one new group, and not for one in each of its components.
        sure, groups = np.r_[np.ones(known, bool), striking | steady], free.groups_at(SUDDEN_ODDS / (1 + SUDDEN_ODDS))
        return without_splinters(clusters, old.tree.n_clusters, sure, groups)

    def _upset_the_balance(self, mixture: Gaussians, kin: ndarray) -> ndarray:
        """For each newcomer, taken together with its kin."""
        rows = self.balance.rows
        shares = rows.tensor(kin[:, None] == kin).double() @ rows.posterior(mixture)[1][-len(kin) :]
        return np.array([self.balance.is_new(own) for own in shares])
