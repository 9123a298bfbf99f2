"""A fitted mixture in the user's units: everything that predictions and `mixture.json` need."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..data.passes import State
from ..data.tally import Tally
from .em import Criterion
from .expectation import NOTHING
from .frame import Frame
from .gaussians import Gaussians, tie
from .labelling import voted_labels
from .modes import Clusters, group, renumber
from .rows import Rows
from .selection import Step
from .structures import STRUCTURES

_POSTERIOR_VALUES = 2**21


@dataclass(frozen=True, eq=False)
class Model:
    mixture: Gaussians
    structure: str
    clusters: Clusters
    n: float
    outlines: Gaussians | None = None  # one Gaussian for each cluster, which labels rows if it is there
    candidates: list[tuple[int, str, float]] = field(default_factory=list)  # K, structure and score, best first
    path: list[Step] = field(default_factory=list)  # of the last SPADES round
    outlier_level: float = NOTHING  # the log-density below which the fit ignored a row
    n_outliers: int = 0
    converged: bool = True
    n_iter: int = 1

    @classmethod
    def from_state(cls, state: State) -> "Model":
        """From the state of a `MixturePlan`."""
        frame, n = Frame.from_tensors(state["frame"]), Tally(*state["tally"]).n
        found = Gaussians.from_tensors(state["mixture"]).normalised()
        order = np.lexsort(found.means.T[::-1])
        labels, votes = (np.array(part)[order] for part in state["clusters"])
        labels, old = renumber(labels)
        mixture, structure = frame.restore(found[order], STRUCTURES[state["structure"]])
        borders = (
            state["outlines"] and frame.restore(Gaussians.from_tensors(state["outlines"])[old], STRUCTURES["full"])[0]
        )
        return cls(
            mixture,
            structure.name,
            Clusters(labels, votes),
            n,
            borders,
            [(k, frame.outer(STRUCTURES[name]).name, score) for k, name, score in state["candidates"]],
            state["path"],
            float(frame.background) - frame.log_volume,
            round(state["outliers"]),
            state["converged"],
            state["passes"] + 1,
        )

    @classmethod
    def from_components(cls, weights: ndarray, means: ndarray, covariances: ndarray, n: float) -> "Model":
        """A model of given components, with the simplest structure that describes them."""
        k = len(weights)
        variances = covariances if covariances.ndim == 2 else covariances.diagonal(axis1=1, axis2=2).copy()
        same = bool((covariances == covariances[0]).all())
        if np.count_nonzero(covariances) > variances.size:
            name = "tied" if same else "full"
        elif np.ptp(variances, axis=1).any():
            name, covariances = "diag", variances
        else:
            name, covariances = "tied_spherical" if same else "spherical", variances
        mixture = Gaussians(
            weights, means, tie(covariances[0], k) if STRUCTURES[name].tied else covariances
        ).normalised()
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

    def cluster_labels(self, rows: Tensor) -> Tensor:
        if self.outlines is None:
            return torch.cat([voted_labels(block, self.mixture, self.clusters) for block in self._blocks(rows)])
        return torch.cat([block.posterior(self.outlines)[1].max(0).indices for block in self._blocks(rows)])

    def _blocks(self, rows: Tensor) -> Iterator[Rows]:
        return map(Rows.of, self._reachable(rows).split(max(256, _POSTERIOR_VALUES // len(self.mixture))))

    def sample(self, n: int, rng: np.random.Generator) -> tuple[ndarray, ndarray]:
        labels = rng.choice(len(self.mixture), n, p=self.mixture.weights / self.mixture.weights.sum())
        draws = rng.standard_normal((n, self.mixture.dim))
        for k, covariance in enumerate(self.mixture.covariances):
            own = labels == k
            draws[own] = (
                draws[own] @ np.linalg.cholesky(covariance).T if self.mixture.dense else draws[own] * covariance**0.5
            )
        return draws + self.mixture.means[labels], labels

    def _reachable(self, rows: Tensor) -> Tensor:
        """The rows, cut off where their squared distances would overflow."""
        reach = 1e120 * np.sqrt(self.mixture.variances.min(0))
        edges = np.stack([self.mixture.means.min(0) - reach, self.mixture.means.max(0) + reach])
        return rows.double().clamp(*torch.from_numpy(edges).to(rows.device))

    def criterion(self, log_likelihood: float, n: float, name: str) -> float:
        return -2 * log_likelihood + self.n_parameters * Criterion(name, n).cost
