"""Whether a batch has more rows, or more strange ones, than the old mixture accounts for."""

from typing import NamedTuple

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
_LEEWAY = 1.5  # times the expected number of strange rows, since a typicality can be off by half
_BEYOND_DOUBT = 3  # times that number, so that no other sign is needed


def strange_tail(typicality: ndarray, weights: ndarray) -> ndarray:
    """The least typical rows, as far as they are clearly too many, (n,). One by one they may be unremarkable."""
    order = typicality.argsort()
    found, expected = weights[order].cumsum(), _LEEWAY * weights.sum() * typicality[order]
    return (typicality <= typicality[order][(found - expected).argmax()]) & _is_clearly_more(found, expected).any()


class Newcomers(NamedTuple):
    """M new components, each taken together with its kin, and n rows."""

    rows: Rows
    typicality: ndarray  # (n,): under the old mixture
    mass: ndarray  # (M, n)

    @classmethod
    def of(cls, mixture: Gaussians, kin: ndarray, rows: Rows, typicality: ndarray) -> "Newcomers":
        """They are the last in the `mixture`."""
        mass = to_numpy(rows.posterior(mixture)[1][-len(kin) :] * rows.weights)
        return cls(rows, typicality, (kin[:, None] == kin) @ mass)

    @property
    def medians(self) -> ndarray:
        """Of the typicality of each one's rows."""
        order = self.typicality.argsort()
        return self.typicality[order][(self.mass[:, order].cumsum(1) >= self.mass.sum(1)[:, None] / 2).argmax(1)]

    def outnumber_all_as_strange(self, n: float) -> ndarray:
        """Whether the stranger half of each one's rows is far more than n ordinary rows would give anywhere."""
        return self.mass.sum(1) / 2 > _BEYOND_DOUBT * (n * self.medians + 1)

    def crowd_their_place(self, old: Model) -> ndarray:
        """Whether the old clusters on which each has landed have both too many rows and too many strange ones.

        A cluster that swells shows only the first sign, and one that drifts or is fitted badly only the second.
        """
        members = old.clusters == np.arange(old.tree.n_clusters)[:, None]
        shares = members @ to_numpy(self.rows.posterior(old.mixture)[1])
        return self._are_too_many(old, shares) & self._are_too_strange(old, shares)

    def _are_too_many(self, old: Model, shares: ndarray) -> ndarray:
        """`shares`, (clusters, n), are those that the old clusters have of the rows."""
        weights, homes = to_numpy(self.rows.weights), _homes(self.mass, shares)
        before = np.bincount(old.clusters, old.mixture.weights)
        found, expected = homes @ shares @ weights / weights.sum(), homes @ before
        variance = (homes**2 @ before - expected**2) * (1 / weights.sum() + 1 / old.n)
        return found - expected > CHANCE * np.sqrt(variance.clip(old.n**-2))

    def _are_too_strange(self, old: Model, shares: ndarray) -> ndarray:
        """By the rows that are stranger than each one's median. It can claim no more of an excess than its own."""
        weights, medians = to_numpy(self.rows.weights), self.medians[:, None]
        strange = self.typicality <= medians
        homes, others = _homes(self.mass * strange, shares), (weights - self.mass) @ shares.T
        expected = (homes * others * np.maximum(medians, _shares_as_strange(old, medians))).sum(1)
        found, own = ((homes @ shares * strange * mass).sum(1) for mass in (weights, self.mass))
        return _is_clearly_more(np.minimum(found, expected + own), expected + 1)


def _homes(mass: ndarray, shares: ndarray) -> ndarray:
    """How much of each newcomer lies in each old cluster, as a share of the most in any."""
    common = mass @ shares.T
    return common / common.max(1, keepdims=True).clip(1e-100)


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
