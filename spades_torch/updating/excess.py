"""Whether a batch has more rows, or more strange ones, than the old mixture accounts for."""

from functools import cached_property

import numpy as np
import torch
from numpy import ndarray
from scipy.special import kl_div

from ..data.arrays import to_numpy
from ..em.gaussians import Gaussians
from ..em.rows import Rows
from ..mixture.model import Model
from ..mixture.typicality import REFERENCE_ROWS, Reference

CHANCE = 3.0  # in standard deviations
RISE = 4  # of a new group's share over its former one, which is not 0 because any group has strays from its neighbours
SURE_RISE = 2  # so much of that must be beyond chance
CLEAR = 3.0  # in nats: the evidence that is beyond chance, for a single group
_USUAL = 2.0  # standard errors, within which a cluster's share stays in 19 batches of 20
_LEEWAY = 1.5  # times the expected number of strange rows, since a typicality can be off by half
_BEYOND_DOUBT = 3  # times that number, so that no other sign is needed


def strange_tail(typicality: ndarray, weights: ndarray) -> ndarray:
    """The least typical rows, as far as they are clearly too many, (n,). One by one they may be unremarkable."""
    order = typicality.argsort()
    found, expected = weights[order].cumsum(), _LEEWAY * weights.sum() * typicality[order]
    return (typicality <= typicality[order][(found - expected).argmax()]) & _is_clearly_more(found, expected).any()


class Newcomers:
    """The M components that the `mixture` has after those of the `old` model, each taken together with its `kin`.

    `typicality`, (n,), is that of the rows under the old model. A newcomer's *place* is the old clusters it lies on.
    """

    def __init__(self, old: Model, mixture: Gaussians, kin: ndarray, rows: Rows, typicality: ndarray) -> None:
        self.old, self.rows, self.typicality, self.weights = old, rows, typicality, to_numpy(rows.weights)
        own = to_numpy(rows.posterior(mixture)[1][-len(kin) :]) * self.weights
        self.mass, self.others = (kin[:, None] == kin) @ own, self.weights - own.sum(0)
        order, self.halves = typicality.argsort(), self.mass.sum(1) / 2
        self.medians = typicality[order][(self.mass[:, order].cumsum(1) >= self.halves[:, None]).argmax(1)]

    def outnumber_all_as_strange(self, n: float) -> ndarray:
        """Whether the stranger half of each one's rows is far more than n ordinary rows would give anywhere.

        The old rows cannot show that a place is rarer than one of them.
        """
        return self.halves > _BEYOND_DOUBT * (n * (self.medians + 1 / self.old.n) + 1)

    def crowd_their_place(self) -> ndarray:
        """Whether each one's place has both too many rows and too many strange ones.

        A cluster that swells shows only the first sign, and one that drifts or is fitted badly only the second.
        """
        return (self._surplus(self.weights) > CHANCE) & self._are_too_strange()

    def have_moved(self) -> ndarray:
        """Whether each one's place has its usual share with the newcomers, and too little without them."""
        return (np.abs(self._surplus(self.weights)) < _USUAL) & (self._surplus(self.others) < -_USUAL)

    @cached_property
    def _shares(self) -> ndarray:
        """Each old cluster's share of each row, by its components alone, (clusters, n)."""
        members = self.old.clusters == np.arange(self.old.tree.n_clusters)[:, None]
        return members @ to_numpy(self.rows.posterior(self.old.mixture)[1])

    def _places(self, mass: ndarray) -> ndarray:
        """How much of each `mass` lies in each old cluster, as a share of the most in any, (M, clusters)."""
        common = mass @ self._shares.T
        return common / common.max(1, keepdims=True).clip(1e-100)

    def _surplus(self, weights: ndarray) -> ndarray:
        """Of each place's share of the rows, so weighted, over its earlier share. In standard errors."""
        places, before = self._places(self.mass), np.bincount(self.old.clusters, self.old.mixture.weights)
        n, expected = max(weights.sum(), 1e-100), places @ before
        variance = (places**2 @ before - expected**2).clip(1 / self.old.n) * (1 / n + 1 / self.old.n)
        return (places @ self._shares @ weights / n - expected) / np.sqrt(variance)

    def _are_too_strange(self) -> ndarray:
        """By the rows that are stranger than each one's median. It can claim no more of an excess than its own."""
        medians = self.medians[:, None]
        strange = self.typicality <= medians
        places, rates = self._places(self.mass * strange), np.maximum(medians, _shares_as_strange(self.old, medians))
        expected = (places * rates * ((self.weights - self.mass) @ self._shares.T)).sum(1)
        found, own = ((places @ self._shares * strange * mass).sum(1) for mass in (self.weights, self.mass))
        return _is_clearly_more(np.minimum(found, expected + own), expected + 1)


def _shares_as_strange(model: Model, levels: ndarray) -> ndarray:
    """Of each cluster's draws, those of a typicality up to each of the `levels`, (M, 1). A wide cluster has more."""
    draws, components = model.mixture.draw(REFERENCE_ROWS, np.random.default_rng(1))
    reference = Reference.drawn(model.mixture, model.known_rows.ordinary)
    typicality = reference.typicality(to_numpy(model.surprises(torch.from_numpy(draws))))
    members = model.clusters[components][:, None] == np.arange(model.tree.n_clusters)
    return (typicality <= levels) @ (members / members.sum(0).clip(1))


def _is_clearly_more(found: ndarray, expected: ndarray) -> ndarray:
    """By the likelihood ratio of Poisson counts."""
    return (found > expected) & (2 * kl_div(found, expected) > CHANCE**2)
