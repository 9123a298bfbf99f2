"""A fitted mixture in the user's units: everything that predictions and `mixture.json` need."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..clusters.labelling import voted_labels
from ..clusters.modes import Clusters, group, renumber
from ..em.criterion import Criterion
from ..em.expectation import NOTHING
from ..em.gaussians import Gaussians
from ..em.rows import Rows
from ..em.structures import STRUCTURES
from ..search.selection import Step
from .state import Candidate, Findings

_POSTERIOR_VALUES = 2**21


class Verdicts(NamedTuple):
    """Each (n,)."""

    component: Tensor
    cluster: Tensor
    probability: Tensor  # of that component
    log_density: Tensor


@dataclass(frozen=True, eq=False)
class Model:
    mixture: Gaussians
    structure: str
    clusters: Clusters
    n: float
    outlines: Gaussians | None = None  # one Gaussian for each cluster, which labels rows if it is there
    candidates: list[Candidate] = field(default_factory=list)  # best first
    path: list[Step] = field(default_factory=list)  # of the last SPADES round
    outlier_level: float = NOTHING  # the log-density below which the fit ignored a row
    n_outliers: int = 0
    converged: bool = True
    n_iter: int = 1

    @classmethod
    def from_findings(cls, found: Findings, n: float) -> "Model":
        frame, order = found.frame, np.lexsort(found.mixture.means.T[::-1])
        labels, old = renumber(found.clusters.of_component[order])
        mixture, structure = frame.restore(found.mixture.normalised()[order], found.structure)
        return cls(
            mixture,
            structure.name,
            Clusters(labels, found.clusters.votes[order]),
            n,
            found.outlines and frame.restore(found.outlines[old], STRUCTURES["full"])[0],
            [(k, frame.outer(STRUCTURES[name]).name, score) for k, name, score in found.candidates],
            found.path,
            float(frame.background) - frame.log_volume,
            round(found.outliers),
            found.converged,
            found.passes + 1,
        )

    @classmethod
    def from_components(cls, weights: ndarray, means: ndarray, covariances: ndarray, n: float) -> "Model":
        """A model of given components, with the simplest structure that describes them."""
        variances = covariances if covariances.ndim == 2 else covariances.diagonal(axis1=1, axis2=2).copy()
        same = bool((covariances == covariances[0]).all())
        if np.count_nonzero(covariances) > variances.size:
            name = "tied" if same else "full"
        elif np.ptp(variances, axis=1).any():
            name, covariances = "diag", variances
        else:
            name, covariances = "tied_spherical" if same else "spherical", variances
        distinct = covariances[:1] if STRUCTURES[name].tied else covariances
        mixture = Gaussians.of_distinct(weights, means, distinct, STRUCTURES[name].form).normalised()
        return cls(mixture, name, group(mixture, n * mixture.weights), n)

    @property
    def n_parameters(self) -> int:
        return STRUCTURES[self.structure].parameters(len(self.mixture), self.mixture.dim)

    def log_density(self, rows: Tensor) -> Tensor:
        return Rows.of(self._reachable(rows)).log_density(self.mixture)

    def responsibilities(self, rows: Tensor) -> Iterator[Tensor]:
        """(block, K) for each block of rows."""
        return (block.posterior(self.mixture)[1].T for block in self._blocks(rows))

    def is_outlier(self, rows: Tensor) -> Tensor:
        return self.log_density(rows) < self.outlier_level

    def labels(self, rows: Tensor) -> Tensor:
        return torch.cat([shares.argmax(1) for shares in self.responsibilities(rows)])

    def verdicts(self, rows: Tensor) -> Verdicts:
        """All that `labels.csv` tells of the rows, from one E-step."""
        parts = []
        for block in self._blocks(rows):
            density, shares = block.posterior(self.mixture)
            likeliest = shares.max(0)
            parts.append((likeliest.indices, self._clusters_of(block, likeliest.indices), likeliest.values, density))
        return Verdicts(*map(torch.cat, zip(*parts)))

    def cluster_labels(self, rows: Tensor) -> Tensor:
        return torch.cat([self._clusters_of(block) for block in self._blocks(rows)])

    def _clusters_of(self, rows: Rows, components: Tensor | None = None) -> Tensor:
        if self.outlines is not None:
            return rows.posterior(self.outlines)[1].max(0).indices
        if components is not None and self.clusters.of_component.tolist() == list(range(len(self.mixture))):
            return components
        return voted_labels(rows, self.mixture, self.clusters)

    def _blocks(self, rows: Tensor) -> Iterator[Rows]:
        return map(Rows.of, self._reachable(rows).split(max(256, _POSTERIOR_VALUES // len(self.mixture))))

    def sample(self, n: int, rng: np.random.Generator) -> tuple[ndarray, ndarray]:
        labels = rng.choice(len(self.mixture), n, p=self.mixture.weights / self.mixture.weights.sum())
        draws = rng.standard_normal((n, self.mixture.dim))
        for k, covariance in enumerate(self.mixture.covariances):
            own = labels == k
            draws[own] = self.mixture.form.colour(covariance, draws[own])
        return draws + self.mixture.means[labels], labels

    def _reachable(self, rows: Tensor) -> Tensor:
        """The rows, cut off where their squared distances would overflow."""
        reach = 1e120 * np.sqrt(self.mixture.variances.min(0))
        edges = np.stack([self.mixture.means.min(0) - reach, self.mixture.means.max(0) + reach])
        return rows.double().clamp(*torch.from_numpy(edges).to(rows.device))

    def criterion(self, log_likelihood: float, n: float, name: str) -> float:
        return -2 * log_likelihood + self.n_parameters * Criterion(name, n).cost
