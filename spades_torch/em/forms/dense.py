"""Covariances as whole matrices."""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...compiled.gaussian import WIDEST_DENSE, inverse_cholesky
from .base import Array, Conditionals, Estimable, Form

MAX_DENSE_VALUES = 2**28  # 2 GB of covariance matrices
_ROWS_PER_COLUMN = 1.5  # with fewer, a matrix is nearly singular and would fake a huge likelihood
_SAFE_CONDITION = 1e-11  # no direction is narrower than this share of a variance, which float64 can still factor


class Dense(Estimable):
    """Matrices, (K, d, d). The factors are inverse Cholesky factors, (K, d, d)."""

    correlated = True

    def __reduce__(self) -> str:
        return "DENSE"  # there is only one

    def variances(self, covariances: ndarray) -> ndarray:
        return covariances.diagonal(axis1=-2, axis2=-1)

    def matrices(self, covariances: ndarray) -> ndarray:
        return covariances

    def factors(self, covariances: ndarray) -> ndarray:
        covariances = np.require(covariances, np.float64, ["C", "W"])
        if self.has_kernel(covariances.shape[1]):
            return inverse_cholesky(covariances)
        lower, failed = torch.linalg.cholesky_ex(torch.from_numpy(covariances))
        identity = torch.eye(lower.shape[1], dtype=lower.dtype, device=lower.device)
        factors = torch.linalg.solve_triangular(lower, identity, upper=False).contiguous().numpy()
        factors[failed.numpy() > 0, 0, 0] = np.nan
        return factors

    def log_determinants(self, factors: ndarray) -> ndarray:
        return -2 * np.log(self.variances(factors)).sum(1)

    def whiten(self, factors: Array, gaps: Array) -> Array:
        return factors @ gaps

    def colour(self, covariance: ndarray, noise: ndarray) -> ndarray:
        return noise @ np.linalg.cholesky(covariance).T

    def rescaled(self, covariances: ndarray, ratio: ndarray) -> ndarray:
        return covariances * np.outer(ratio, ratio)

    def seen_along(self, covariances: ndarray, view: ndarray) -> ndarray:
        return view.T @ covariances @ view

    def of_columns(self, covariances: ndarray, kept: ndarray) -> tuple[ndarray, Form]:
        return covariances[:, kept[:, None], kept], self

    def conditionals(self, factors: Tensor, gaps: Tensor, missing: Tensor, most: int) -> Conditionals:
        """As `compiled.gaps` describes: by the block of the precision matrix that each row lacks."""
        (*batch, d, n), precisions = gaps.shape, factors.mT @ factors
        real, columns = (part[..., :most] for part in missing.mT.byte().sort(dim=-1, descending=True, stable=True))
        columns, both = columns.expand(*batch, n, most), real[..., None] * real[..., None, :]
        pairs = (columns[..., None] * d + columns[..., None, :]).flatten(-3)
        blocks = precisions.flatten(-2).expand(*batch, -1).gather(-1, pairs).view(*batch, n, most, most)
        lower = torch.linalg.cholesky_ex(blocks * both + (1 - real).diag_embed()).L
        doubt = torch.cholesky_inverse(lower) * both

        def spread(values: Tensor) -> Tensor:
            return torch.zeros_like(gaps.mT).scatter_(-1, columns, values).mT

        def summed(weights: Tensor) -> Tensor:
            terms = (doubt * weights[..., None, None]).flatten(-3)
            return gaps.new_zeros(*batch, d * d).scatter_add_(-1, pairs, terms).view(*batch, d, d)

        pull = (precisions @ gaps).mT.gather(-1, columns)
        log_volumes = (real * (math.log(2 * math.pi) / 2 - lower.diagonal(dim1=-2, dim2=-1).log())).sum(-1)
        filled = gaps - spread((doubt @ pull[..., None])[..., 0])
        return Conditionals(filled, log_volumes, lambda: spread(doubt.diagonal(dim1=-2, dim2=-1)), summed)

    def given(self, covariances: ndarray, known: ndarray) -> tuple[ndarray, Form]:
        order = np.r_[known, np.delete(np.arange(covariances.shape[1]), known)]
        root = np.linalg.cholesky(covariances[:, order[:, None], order])[:, len(known) :, len(known) :]
        matrices = root @ root.transpose(0, 2, 1)
        return (matrices + matrices.transpose(0, 2, 1)) / 2, self

    def has_kernel(self, d: int) -> bool:
        return d <= WIDEST_DENSE

    def whiten_back(self, factor: ndarray, white: ndarray) -> ndarray:
        return factor.T @ white

    def width(self, d: int) -> int:
        return d

    def parameters(self, d: int) -> int:
        return d * (d + 1) // 2

    def supported(self, k: int, distinct: int, d: int, n: float) -> bool:
        return n - k >= _ROWS_PER_COLUMN * d * distinct and 8 * k * d * d <= MAX_DENSE_VALUES

    def outer(self, left: ndarray, right: ndarray) -> ndarray:
        return left[..., :, None] * right[..., None, :]

    def of_variances(self, variances: ndarray) -> ndarray:
        return variances[..., None] * np.eye(variances.shape[-1])

    def converted(self, covariances: ndarray, form: Form) -> ndarray:
        return form.matrices(covariances)

    def lifted(self, covariances: ndarray, kept: ndarray, loading: ndarray) -> ndarray:
        if len(loading):
            lift = np.zeros((len(kept) + len(loading), len(kept)))
            lift[kept], lift[np.delete(np.arange(len(lift)), kept)] = np.eye(len(kept)), loading
            covariances = lift @ covariances @ lift.T
        return (covariances + covariances.transpose(0, 2, 1)) / 2

    def above(self, covariances: ndarray, floor: ndarray) -> ndarray:
        floors = np.maximum(floor, _SAFE_CONDITION * self.variances(covariances))
        low = np.isnan(self.factors(covariances - self.of_variances(floors))[:, 0, 0])
        if low.any():
            root = np.sqrt(floors[low])
            scale = self.outer(root, root)
            values, vectors = np.linalg.eigh(covariances[low] / scale)
            # This exceeds 1 only where the rounding of vast sums has left a matrix far from positive.
            least = np.maximum(1, _SAFE_CONDITION * values[:, -1:] / len(floor))
            covariances[low] = (vectors * np.maximum(values, least)[:, None]) @ vectors.transpose(0, 2, 1) * scale
        return covariances

    def steadied(self, covariances: ndarray) -> ndarray:
        return covariances + self.of_variances(10 * _SAFE_CONDITION * self.variances(covariances))

    def trace(self, factors: ndarray, scatter: ndarray) -> float:
        return float(((factors @ (scatter.sum(0) if len(factors) == 1 else scatter)) * factors).sum())

    def spread_along(self, covariances: ndarray, factors: ndarray, axes: ndarray) -> ndarray:
        lengths = (self.whiten(factors, axes[..., None]) ** 2).sum(1, keepdims=True)
        return self.outer(axes, axes) / np.maximum(lengths, 1)

    def pencil(self, firsts: ndarray, seconds: ndarray, gaps: ndarray) -> tuple[ndarray, ndarray, ndarray | None]:
        factors = self.factors(firsts)
        ratios, vectors = np.linalg.eigh(factors @ seconds @ factors.transpose(0, 2, 1))
        turned = np.einsum("pji,pjk,pk->pi", vectors, factors, gaps, optimize=True)
        return ratios, turned, np.linalg.solve(factors, vectors)


DENSE = Dense()
