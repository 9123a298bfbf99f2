"""The parameters of a Gaussian mixture.

They are few, so they live in NumPy on the host whatever device holds the rows.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from ..compiled.gaussian import WIDEST_DENSE, inverse_cholesky


@dataclass(frozen=True, eq=False)
class Gaussians:
    """Weights (K,), means (K, d), and variances (K, d) or covariance matrices (K, d, d).

    A tied covariance is held once and broadcast, so that work on it is done once too.
    """

    weights: ndarray
    means: ndarray
    covariances: ndarray

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, index: Any) -> "Gaussians":
        weights = self.weights[index]
        covariances = tie(self.covariances[0], len(weights)) if self.tied else self.covariances[index]
        return Gaussians(weights, self.means[index], covariances)

    def __reduce__(self) -> tuple[Any, ...]:
        return Gaussians.from_tensors, (self.to_tensors(),)  # a plain pickle would untie the covariances

    @property
    def dim(self) -> int:
        return self.means.shape[1]

    @property
    def dense(self) -> bool:
        return self.covariances.ndim == 3

    @property
    def tied(self) -> bool:
        return self.covariances.strides[0] == 0

    @property
    def distinct_covariances(self) -> ndarray:
        """The covariances, of which there is just one if they are tied."""
        return self.covariances[:1] if self.tied else self.covariances

    @property
    def variances(self) -> ndarray:
        """(K, d)."""
        return self.covariances.diagonal(axis1=1, axis2=2) if self.dense else self.covariances

    @property
    def matrices(self) -> ndarray:
        """(K, d, d)."""
        return self.covariances if self.dense else embed(self.covariances)

    @cached_property
    def factors(self) -> ndarray:
        """Whitening factors of the distinct covariances (see `compiled.gaussian`)."""
        factors = whiten(self.distinct_covariances)
        if np.isnan(factors[:, 0, 0]).any():
            raise ValueError("A covariance is not positive definite.")
        return factors

    @cached_property
    def log_peaks(self) -> ndarray:
        """Each component's log-density at its mean, without its weight, (K,) or (1,) if tied."""
        factors = self.factors
        diagonal = factors[..., 0] if factors.shape[2] == 1 else factors.diagonal(axis1=1, axis2=2)
        return np.log(diagonal).sum(1) - self.dim / 2 * math.log(2 * math.pi)

    def with_covariances(self, distinct: ndarray, means: ndarray | None = None) -> "Gaussians":
        """The same weights with new `distinct_covariances`, and perhaps new means."""
        covariances = tie(distinct[0], len(self)) if self.tied else distinct
        return Gaussians(self.weights, self.means if means is None else means, covariances)

    def normalised(self) -> "Gaussians":
        return Gaussians(self.weights / self.weights.sum(), self.means, self.covariances)

    def to_tensors(self) -> dict[str, torch.Tensor]:
        parts = {"weights": self.weights, "means": self.means, "covariances": self.distinct_covariances}
        return {name: torch.from_numpy(part.copy()) for name, part in parts.items()}

    @classmethod
    def from_tensors(cls, tensors: dict[str, torch.Tensor]) -> "Gaussians":
        weights, means, covariances = (tensors[name].cpu().numpy() for name in ("weights", "means", "covariances"))
        return cls(weights, means, tie(covariances[0], len(weights)) if len(covariances) == 1 else covariances)


def tie(covariance: ndarray, k: int) -> ndarray:
    return np.broadcast_to(covariance, (k, *covariance.shape))


def embed(variances: ndarray) -> ndarray:
    """Diagonal matrices, (K, d, d), from variances, (K, d)."""
    return variances[:, :, None] * np.eye(variances.shape[1])


def join(parts: list[Gaussians], dense: bool | None = None) -> Gaussians:
    """All the components of `parts`, as matrices if any part has them or `dense` says so."""
    dense = any(part.dense for part in parts) if dense is None else dense
    covariances = np.concatenate([part.matrices if dense else part.variances for part in parts])
    return Gaussians(np.concatenate([p.weights for p in parts]), np.concatenate([p.means for p in parts]), covariances)


def whiten(covariances: ndarray) -> ndarray:
    """Whitening factors, with NaN in the first entry of those whose matrix is not positive definite."""
    if covariances.ndim == 2:
        return 1 / np.sqrt(covariances[..., None], order="C")
    covariances = np.require(covariances, np.float64, ["C", "W"])
    if covariances.shape[1] <= WIDEST_DENSE:
        return inverse_cholesky(covariances)
    lower, failed = torch.linalg.cholesky_ex(torch.from_numpy(covariances))
    identity = torch.eye(lower.shape[1], dtype=lower.dtype, device=lower.device)
    factors = torch.linalg.solve_triangular(lower, identity, upper=False).contiguous().numpy()
    factors[failed.numpy() > 0, 0, 0] = np.nan
    return factors
