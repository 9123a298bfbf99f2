"""Search afresh on rows that stand for all that a model has seen, and keep its clusters' numbers."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...clusters.grouping import drawn_tree, ordinary_components
from ...clusters.tree import Tree
from ...columns.piles import clipped
from ...data.arrays import to_numpy
from ...em.gaussians import Gaussians
from ...em.rows import Rows
from ...fitting.judging import tree_of
from ...fitting.settings import Settings
from ...mixture.model import Model
from ...mixture.typicality import Reference, flatters, surprises, with_their_tails
from ..births import explored
from ..estimates import from_shares
from ..lineage import held_to
from .latecomers import Searched
from .pieces import Pieces

_NEARLY_ALL = 0.9  # of a group's rows; the tail of an old cluster has rows that never waited, too
_FOLDS = 10  # a fit without a tenth of its rows is nearly the same fit
_FEWEST_UNSEEN, _MOST_UNSEEN = 300, 600  # rows for a new reference; with fewer, a typicality of 0.05 is off by a third


class Latest(NamedTuple):
    """The rows that an update holds."""

    rows: Rows
    waiting: Tensor  # whether each is still left out of the model
    fresh: Tensor  # whether it came in this batch, so that it is neither made up nor picked for being strange


class Revision:
    """The rows have no gaps."""

    def __init__(self, model: Model, seen: Latest, settings: Settings, rng: np.random.Generator) -> None:
        self.model, self.settings, self.rng = model, settings, rng
        self.rows, self.waiting, self.fresh = seen
        self.n = float(self.rows.weights.sum())
        self.discount = min(1.0, self.n / float(self.rows.weights.square().sum()))  # so that no row counts twice
        self.least_share = settings.least_share(self.n * model.copies)

    def run(self, arrivals: ndarray, known: ndarray) -> tuple[Model, Tensor]:
        """The model, and which rows still wait. `arrivals`, (n, E), and `known` are as in `Cells`.

        The search's components take over if they show a late group, or have a better score.
        """
        model, (found, free, level) = self.model, self._searched()
        searched = Searched(self.rows.with_background(level).posterior(found)[1], free)
        told = model.cluster_probabilities(self.rows.columns.T).T
        white, most = found.whitened(self.rows.columns.T), self.settings.n_clusters
        (shares, free), claims = searched.with_claims(white, told, self.discount * arrivals, known, most)

        proven = ~self._may_yet_be_new(shares, free, claims.late)
        shares = shares[self.rows.tensor(proven)]
        taken = ~self.waiting | (shares.sum(0) > 0.5)
        pieces = Pieces.of(shares * taken, free.votes[proven], told, claims.only(proven))
        pieces = pieces.only(to_numpy(self._are_fed(pieces.shares)))

        old, grows = self.rows.posterior(model.mixture)[1] * taken, claims.late.max() >= model.tree.n_clusters
        # A component that has faded, or was given and has met no rows, must keep its place.
        moved = from_shares(model, self.rows, old, self.settings) if self._are_fed(old).all() else None
        if self._can_take_over(pieces, grows, given=arrivals[:, 0].sum() > 1):
            pieces = pieces.heirs_first(old, model.clusters)
            start = replace(model, mixture=found, outlier_level=level)  # the old shared matrix can trap a blend
            finer = from_shares(start, self.rows, pieces.shares, self.settings)
            if claims.late.max() >= 0 or self._is_better(finer, moved or model, taken, level):
                finer = self._in_clusters(finer, pieces.clusters, free.backgrounds[proven][pieces.parents])
                return self._recalibrated(finer, pieces.shares, taken), ~taken
        return (self._recalibrated(moved, old, taken), ~taken) if moved else (model, self.waiting)

    def _searched(self) -> tuple[Gaussians, Tree, float]:
        """What a fit would find: its components, their tree and its outlier level."""
        assert self.model.memory
        given, floor = self.settings, self.model.memory.floor
        free = Settings(covariance_type=given.covariance_type, criterion=given.criterion, seed=given.seed)
        frame, search, fit = explored(self.rows.columns.T, self.rows.weights * self.discount, free, floor)
        tree = tree_of(fit, search.problem.rows, frame, free, self.least_share)
        return frame.restore(fit.mixture.normalised(), fit.structure), tree, frame.outlier_level

    def _may_yet_be_new(self, shares: Tensor, free: Tree, late: ndarray) -> ndarray:
        """Whether each component is in a group of waiting rows that is too small to tell, (K,)."""
        groups, surplus = free.groups_at(0.5), shares @ (self.rows.weights * (self.waiting.double() - _NEARLY_ALL))
        unproven = (np.bincount(groups, to_numpy(surplus)) > 0)[groups] & (late < 0)
        return unproven & ~unproven.all()

    def _can_take_over(self, pieces: Pieces, grows: bool, given: bool) -> bool:
        """Components that were `given`, and not made from cells, are not merged away for the sake of a score."""
        count, clusters = len(pieces.clusters), max(self.model.tree.n_clusters, pieces.clusters.max(initial=0) + 1)
        whole = len(np.unique(pieces.clusters)) == clusters
        enough = grows or not given or count >= len(self.model.mixture)
        return bool(whole and enough and self.settings.admits(count))

    def _are_fed(self, shares: Tensor) -> Tensor:
        return (shares.sum(1) > 1) & (shares @ self.rows.weights > 1)

    def _is_better(self, new: Model, old: Model, taken: Tensor, level: float) -> bool:
        """More parameters cost nothing: the search has paid for its own, and the old borders force the rest."""
        after, before = (self.rows.log_density(model.mixture).clamp(min=level) for model in (new, old))
        gain = float((after - before) @ (self.rows.weights * taken))
        return 2 * gain + max(0, old.n_parameters - new.n_parameters) * math.log(new.n) > 0

    def _in_clusters(self, model: Model, clusters: ndarray, backgrounds: ndarray) -> Model:
        free = drawn_tree(model.mixture, model.n)
        tree = replace(held_to(clusters, free), backgrounds=backgrounds, intervals=self.model.tree.intervals)
        ordinary = ordinary_components(model.mixture, tree, self.least_share)
        return replace(model, tree=tree, reference=replace(self.model.known_rows, ordinary=ordinary))

    def _recalibrated(self, model: Model, shares: Tensor, taken: Tensor) -> Model:
        """The old reference came from a model that knew less, and found ordinary rows more surprising.

        Where a fit flatters its rows, each is scored by components that were made without it. Made-up rows have
        other tails than true ones, so they serve only where fresh ones are too few.
        """
        mixture, ordinary, rows = model.mixture, model.known_rows.ordinary, self.rows
        counted = with_their_tails(ordinary, mixture.weights, model.tree.small(mixture.weights, self.least_share))
        weights = rows.weights * shares[rows.tensor(counted)].sum(0) + 1e-100
        scored = Rows.of(model.at_depth(clipped(model.piles, rows.columns.T)))  # as later rows will be
        if not flatters(model.n_parameters, model.n, mixture.dim):
            return replace(model, reference=Reference.of(ordinary, surprises(mixture[ordinary], scored), weights))

        order = (rows.tensor(self.rng.random(len(rows))) - self.fresh.double()).argsort()
        unseen = order[taken[order]][: int(self.fresh.sum().clamp(_FEWEST_UNSEEN, _MOST_UNSEEN))]
        found = []
        for part in unseen.split(-(-len(rows) // _FOLDS)):
            rest = shares[rows.tensor(ordinary)].index_fill(1, part, 0)
            if not (fed := self._are_fed(rest)).any():
                return model
            blind = from_shares(model, rows, rest[fed], self.settings)
            found.append(surprises(blind.mixture, scored[part]))
        return replace(model, reference=Reference.of(ordinary, torch.cat(found), weights[unseen]))
