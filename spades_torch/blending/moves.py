"""Merges and splits of a partition. Each is scored in closed form, so none needs a trial."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..data.arrays import to_numpy
from ..data.quantiles import running_sum
from ..em.forms.spikes import like
from ..em.problem import LEAST_ROWS
from .members import Members
from .partition import Partition
from .scatters import Scatters

_ROUNDING = 1e-6  # in rows. A cut often leaves just `LEAST_ROWS` whole ones, and rounding must not make them more.


class Moves(NamedTuple):
    """M moves, each of which replaces s components by c."""

    changes: ndarray  # (M,): in the score
    removed: ndarray  # (M, s)
    added: Members  # M × c

    @property
    def places(self) -> ndarray:
        """Of each move's components in `added`, (M, c)."""
        return np.arange(len(self.added)).reshape(len(self.removed), len(self.added) // max(1, len(self.removed)))

    def best(self, below: float = 0.0, most: int | None = None, spared: ndarray | None = None) -> ndarray:
        """The moves whose change is below this, best first, no two of which touch the same or a `spared` component."""
        chosen: list[int] = []
        touched: set[int] = set() if spared is None else set(spared.ravel().tolist())
        for move in np.argsort(self.changes, kind="stable")[: int((self.changes < below).sum())].tolist():
            if touched.isdisjoint(self.removed[move].tolist()):
                chosen.append(move)
                touched.update(self.removed[move].tolist())
        return np.array(chosen[:most], np.int64)


def applied(members: Members, *made: tuple[Moves, ndarray]) -> Members:
    """The members after the chosen ones of some moves."""
    gone = np.concatenate([moves.removed[chosen].ravel() for moves, chosen in made])
    added = [moves.added[moves.places[chosen].ravel()] for moves, chosen in made]
    return Members.joined([members[np.delete(np.arange(len(members)), gone)], *added])


def merges(partition: Partition) -> Moves:
    """Each component with the one that is nearest as both see it."""
    own, means = np.arange(len(partition)), like(partition.members.rows, partition.scatters.means)
    distances = to_numpy(partition.spikes.distances(means, means))
    gaps = np.sqrt(distances) * np.sqrt(distances.T) + np.diag(np.full(len(own), np.inf))
    pairs = np.unique(np.sort(np.c_[own, gaps.argmin(1)], 1), axis=0)
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    return _scored(partition, pairs, partition.members.merged(pairs, len(partition.points)))


def splits(partition: Partition) -> Moves:
    """Each component cut across its longest direction."""
    parts, possible = [], []
    for batch in partition.scatters.batches:
        mass = batch.shares * partition.points.evidence[batch.rows]
        beyond = _beyond_the_best_cut(batch.places[..., 0], mass)
        fed = torch.stack([mass * beyond, mass * ~beyond]).sum(2).amin(0) > LEAST_ROWS
        held, halves = (mass > 0) & fed[:, None], like(mass, 2 * batch.components)[:, None] + beyond
        parts.append((halves[held], batch.rows[held], batch.shares[held]))
        possible.append(batch.components[to_numpy(fed)])
    return _scored(partition, np.sort(np.concatenate(possible))[:, None], Members.of(*map(torch.cat, zip(*parts))))


def _beyond_the_best_cut(places: Tensor, mass: Tensor) -> Tensor:
    """For centred places on B lines, (B, m): whether each lies beyond the cut that leaves the least variance."""
    ordered, order = places.sort(dim=1, stable=True)
    mass = mass.gather(1, order)
    below, moments = running_sum(mass), running_sum(mass * ordered)
    above = below[:, -1:] - below
    gains = torch.where(below.minimum(above) > LEAST_ROWS + _ROUNDING, moments.square() / (below * above), 0)
    return places > ordered.gather(1, gains.argmax(1, keepdim=True))


def _scored(partition: Partition, removed: ndarray, added: Members) -> Moves:
    if not len(removed):
        return Moves(np.zeros(0), removed, added)
    scatters = Scatters.of(partition.points, added, partition.pooled.shared, directions=False)
    after = partition.scores_of(scatters).reshape(len(removed), -1).sum(1)
    return Moves(after - partition.scores[removed].sum(1), removed, added)
