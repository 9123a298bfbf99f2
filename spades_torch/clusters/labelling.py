"""Label rows with clusters, by the votes of the components.

In a vote the components have heavy tails, so that a skewed cluster keeps its far rows and the doubt about them shows.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy.special import softmax
from torch import Tensor

from ..data.passes import State
from ..em.forms import DENSE
from ..em.gaussians import Gaussians
from ..em.rows import Rows
from .tree import Tree

_FLAT = 1e-7  # an eigenvalue of correlations


class Tails(NamedTuple):
    """All Gaussians have the same, so that none wins a far row by its tail alone."""

    scales: ndarray  # (S,): each layer's covariance over the core's
    shares: ndarray  # (S,)

    def export(self) -> State:
        return {"scales": self.scales.tolist(), "shares": self.shares.tolist()}

    @classmethod
    def restore(cls, saved: State) -> "Tails":
        return cls(*(np.array(saved[key]) for key in cls._fields))

    def layers(self, cores: Gaussians) -> Gaussians:
        """Core by core, a Gaussian for each layer. The cores are dense or diagonal."""
        count, scales = len(self.scales), np.tile(self.scales, len(cores))
        covariances = (cores.covariances.repeat(count, 0).T * scales).T
        weights = np.outer(cores.weights, self.shares).ravel()
        return Gaussians(weights, cores.means.repeat(count, 0), covariances, cores.form)

    def probabilities(self, layers: Gaussians, rows: Rows) -> Tensor:
        """Of the cores that have these layers, (K, n)."""
        return rows.posterior(layers)[1].unflatten(0, (-1, len(self.scales))).sum(1)

    def for_columns(self, before: Gaussians, after: Gaussians) -> "Tails":
        """For the same cores in fewer columns."""
        return self.with_flat_columns(_flat_columns(after) - _flat_columns(before))

    def with_flat_columns(self, more: int) -> "Tails":
        """The shares make up for each column without a width of its own, which thins the wider layers."""
        logs = np.log(np.maximum(self.shares, 1e-300)) + np.log(self.scales) * more / 2
        return self._replace(shares=softmax(logs))


def _flat_columns(cores: Gaussians) -> int:
    """The columns that are constant or linear in the others."""
    varies = (np.ptp(cores.means, axis=0) > 0) | (np.ptp(cores.variances, axis=0) > 0)
    within = cores.matrices[0][varies][:, varies]
    return int((~varies).sum() + (np.linalg.eigvalsh(DENSE.rescaled(within, within.diagonal() ** -0.5)) < _FLAT).sum())


STUDENT = Tails(np.array([1.0, 4.0, 20.0]), np.array([0.9, 0.08, 0.02]))  # which mimic Student's law


class Outlines(NamedTuple):
    """One ellipse for each cluster, by which some saved fits label their rows."""

    cores: Gaussians
    tails: Tails

    def export(self) -> State:
        return {**self.cores.to_tensors(), **self.tails.export()}

    @classmethod
    def restore(cls, saved: State) -> "Outlines":
        return cls(Gaussians.from_tensors(saved), Tails.restore(saved))

    @property
    def layers(self) -> Gaussians:
        return self.tails.layers(self.cores)

    def probabilities(self, rows: Rows) -> Tensor:
        """(clusters, n)."""
        return self.tails.probabilities(self.layers, rows)


def added_up(shares: Tensor, owners: ndarray) -> Tensor:
    """The sums of `shares`, (K, n), that belong to each owner."""
    index = torch.from_numpy(owners).to(shares.device)
    return shares.new_zeros(owners.max() + 1, shares.shape[1]).index_add_(0, index, shares)


def voted(rows: Rows, mixture: Gaussians, tree: Tree) -> Tensor:
    """Each cluster's probability, from its voting components, (clusters, n)."""
    votes = tree.votes
    return added_up(rows.posterior(mixture[votes])[1], tree.of_component[votes])
