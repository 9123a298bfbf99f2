"""Merges and splits of a partition. Each is scored in closed form, so none needs a trial."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..data.arrays import to_numpy
from ..data.quantiles import running_sum
from ..em.forms.spikes import like
from ..em.problem import LEAST_ROWS
from ..search.axes import by_orientation
from .members import Members
from .partition import Partition
from .scatters import Batch, Scatters

_ROWS_A_COLUMN = 8  # with fewer, a component could not pay for a second covariance
_LEADING = 32  # directions, in which an orientation is sought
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

    def beside(self, others: "Moves") -> "Moves":
        added = Members.joined([self.added, others.added])
        return Moves(np.r_[self.changes, others.changes], np.r_[self.removed, others.removed], added)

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
    volumes = partition.spikes.log_determinants
    gaps = np.sqrt(distances) * np.sqrt(distances.T) + (volumes[:, None] - volumes) ** 2 / 2 / means.shape[1]
    gaps[(partition.classes[:, None] != partition.classes) | (own[:, None] == own)] = np.inf
    pairs = np.unique(np.sort(np.c_[own, gaps.argmin(1)][np.isfinite(gaps.min(1))], 1), axis=0)
    return _scored(partition, pairs, partition.members.merged(pairs, len(partition.points)))


def splits(partition: Partition, ways: Callable[[Batch, Tensor], list[Tensor]]) -> Moves:
    """Each component cut in two, in these `ways`. They give centred scores, (B, m), from the members' shares."""
    none = partition.members[np.zeros(0, np.int64)]
    parts, cut, count = [(none.rows, none.rows, none.shares)], [np.zeros(0, np.int64)], 0
    for batch in partition.scatters.batches:
        mass = batch.shares * partition.points.evidence[batch.rows]
        for scores in ways(batch, mass / mass.sum(1, keepdim=True)):
            beyond = _beyond_the_best_cut(scores, mass)
            fed = torch.stack([mass * beyond, mass * ~beyond]).sum(2).amin(0) > LEAST_ROWS
            held, halves = (mass > 0) & fed[:, None], 2 * (count + fed.cumsum(0))[:, None] + beyond
            parts.append((halves[held], batch.rows[held], batch.shares[held]))
            cut.append(batch.components[to_numpy(fed)])
            count += len(cut[-1])
    return _scored(partition, np.concatenate(cut)[:, None], Members.of(*map(torch.cat, zip(*parts))))


def by_place(batch: Batch, shares: Tensor) -> list[Tensor]:
    """Along the longest direction."""
    return [batch.places[..., 0]]


def by_shape(batch: Batch, shares: Tensor) -> list[Tensor]:
    """By scale and by orientation, if there are rows enough to pay for a second covariance."""
    if not 1 < batch.directions.shape[2] <= shares.shape[1] / _ROWS_A_COLUMN:
        return []
    white = batch.places / (shares[:, None] @ batch.places.square()).clamp(min=1e-300).sqrt()
    radii = white.norm(dim=2).log1p()
    turns = by_orientation(white[..., :_LEADING].mT, shares[:, None])[:, 0]
    return [radii - (radii * shares).sum(1, keepdim=True), turns]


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

    def changes(under: Partition) -> ndarray:
        after = under.scores_of(scatters).reshape(len(removed), -1).sum(1)
        return after - under.scores[removed].sum(1) + (under.scores - partition.scores).sum()

    # Where all components are alike so far, the prior is strong, and would forbid the first that differs.
    freer = replace(partition, blend=partition.blend._replace(rows=scatters.spectra.d))
    priors = [partition, freer] if freer.blend.rows < partition.blend.rows else [partition]
    return Moves(np.min([*map(changes, priors)], 0), removed, added)
