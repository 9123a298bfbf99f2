"""Covariances of low rank plus a diagonal, with no d × d work."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .base import Array, Closed, Conditionals, Form
from .dense import DENSE


class LowRank(Closed):
    """Σ_k = diag(noise) + basis C_k basisᵀ. The form holds what all share, and the covariances are the C_k, (K, q, q).

    With basis / √noise = Q R, a component differs from the noise only along the q columns of Q, where its
    covariance is I + R C_k Rᵀ. The factors whiten that.
    """

    correlated = True

    def __init__(self, noise: ndarray, basis: ndarray) -> None:
        self.noise, self.basis = noise, basis

    @cached_property
    def _qr(self) -> tuple[ndarray, ndarray]:
        q, r = np.linalg.qr(self.basis / np.sqrt(self.noise)[:, None])
        return q, r

    def rescaled(self, ratio: ndarray) -> "LowRank":
        """Once each column is multiplied by its `ratio`, (d,)."""
        return LowRank(self.noise * ratio**2, self.basis * ratio[:, None])

    def loadings(self, covariances: ndarray) -> ndarray:
        """L_k, (K, d, q), with Σ_k = diag(noise) + L_k L_kᵀ."""
        return self.basis @ _root(covariances)

    def variances(self, covariances: ndarray) -> ndarray:
        return self.noise + ((self.basis @ covariances) * self.basis).sum(-1)

    def matrices(self, covariances: ndarray) -> ndarray:
        common = self.basis @ covariances @ self.basis.T
        return (common + common.transpose(0, 2, 1)) / 2 + np.diag(self.noise)

    def factors(self, covariances: ndarray) -> ndarray:
        r = self._qr[1]
        return DENSE.factors(np.eye(len(r)) + r @ covariances @ r.T)

    def log_determinants(self, factors: ndarray) -> ndarray:
        return DENSE.log_determinants(factors) + np.log(self.noise).sum()

    def whiten(self, factors: Array, gaps: Array) -> Array:
        root, q = self._like(gaps)
        white = gaps / root
        inside = q.T @ white
        return white + q @ (factors @ inside - inside)

    def distances(self, x: Tensor, centres: Tensor, factors: Tensor) -> Tensor:
        root, q = self._like(x)
        white, means = (x - centres[0]) / root, ((centres - centres[0])[..., 0].T / root)
        inside, means_inside = q.T @ white, q.T @ means
        outside, means_outside = white - q @ inside, means - q @ means_inside
        across = outside.square().sum(0) - 2 * means_outside.T @ outside + means_outside.square().sum(0)[:, None]
        return across + (factors @ (inside - means_inside.T[..., None])).square_().sum(1)

    def colour(self, covariance: ndarray, noise: ndarray) -> ndarray:
        q, r = self._qr
        inside = noise @ q
        coloured = DENSE.colour(np.eye(len(r)) + r @ covariance @ r.T, inside)
        return (noise + (coloured - inside) @ q.T) * np.sqrt(self.noise)

    def seen_along(self, covariances: ndarray, view: ndarray) -> ndarray:
        return (view.T * self.noise) @ view + DENSE.seen_along(covariances, self.basis.T @ view)

    def of_columns(self, covariances: ndarray, kept: ndarray) -> tuple[ndarray, Form]:
        return covariances, LowRank(self.noise[kept], self.basis[kept])

    def conditionals(self, factors: Tensor, gaps: Tensor, missing: Tensor, most: int) -> Conditionals:
        """By the posterior of each row's q factors, so that no matrix is as large as its number of gaps."""
        (root, q), lacking = self._like(gaps), missing[..., 0, :, :].mT.double()
        identity = torch.eye(q.shape[1], dtype=q.dtype, device=q.device)
        values, vectors = torch.linalg.eigh(factors.mT @ factors)
        loadings = (vectors * (1 / values - 1).clamp(min=0).sqrt()[..., None, :])[..., None, :, :]
        seen = identity - outer_sums(lacking, q)[..., None, :, :, :]
        lower = torch.linalg.cholesky(identity + loadings.mT @ seen @ loadings)
        posterior = loadings @ torch.cholesky_solve(loadings.mT, lower)

        expected = q @ (posterior @ (q.T @ (gaps / root)).mT[..., None])[..., 0].mT
        log_ratio = -values.log().sum(-1, keepdim=True) / 2 - lower.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        log_volumes = log_ratio + (lacking @ (root.log() + math.log(2 * math.pi) / 2)).mT

        def variances() -> Tensor:
            products = (q[:, :, None] * q[:, None]).flatten(1)
            return (1 + products @ posterior.flatten(-2).mT) * root.square() * missing

        return Conditionals(gaps + expected * root * missing, log_volumes, variances)

    def given(self, covariances: ndarray, known: ndarray) -> tuple[ndarray, Form]:
        roots = _root(covariances)
        seen = self.basis[known] / np.sqrt(self.noise[known])[:, None] @ roots
        information = np.eye(roots.shape[1]) + seen.transpose(0, 2, 1) @ seen
        others = LowRank(np.delete(self.noise, known), np.delete(self.basis, known, 0))
        return roots @ np.linalg.solve(information, roots.transpose(0, 2, 1)), others

    def whiten_back(self, factor: ndarray, white: ndarray) -> ndarray:
        root, q = self._like(white)
        inside = q.T @ white
        return (white + q @ (factor.T @ inside - inside)) / root

    def pooled(self, covariances: ndarray, gaps: ndarray, shares: ndarray) -> ndarray:
        """The means of a fit differ only along the basis."""
        q, r = self._qr
        return DENSE.pooled(covariances, (gaps / np.sqrt(self.noise)) @ q @ np.linalg.pinv(r).T, shares)

    def _like(self, values: Any) -> tuple[Any, Any]:
        """√noise as a column, and Q, as arrays or as tensors on the device of `values`."""
        root, q = np.sqrt(self.noise)[:, None], self._qr[0]
        if isinstance(values, Tensor):
            return torch.from_numpy(root).to(values.device), torch.from_numpy(q).to(values.device)
        return root, q


def outer_sums(weights: Tensor, vectors: Tensor) -> Tensor:
    """Σ_j weights_ij v_j v_jᵀ, (..., n, q, q), for weights (..., n, d) and vectors (d, q)."""
    products = vectors[:, :, None] * vectors[:, None]
    return (weights @ products.flatten(1)).unflatten(-1, products.shape[1:])


def _root(covariances: ndarray) -> ndarray:
    """Square roots of matrices that may be singular."""
    values, vectors = np.linalg.eigh(covariances)
    return vectors * np.sqrt(np.maximum(values, 0))[:, None]
