"""The formulas of a set of Gaussians, each as a torch path and, where it pays, a CPU kernel.

Covariances are variances, (M, d), or matrices, (M, d, d). Everything here stays in logs or on the scale
where an atom's peak is 1, so that nothing overflows in high dimensions.
"""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..compiled import jit
from ..compiled.gaussian import TILE, WIDEST_DENSE, aligned, cholesky_in_place, squared_distance
from ..compiled.lanes import WIDTH, exp, load, total, zeros
from .base import block_rows

LOG_2PI = math.log(2 * math.pi)
_WIDEST_SINGLE = 24  # above this many columns exp(−distance²/2) underflows in float32
_TILES = 8  # tiles whose sums share a register before they are added in float64


def whitening(covariances: Tensor) -> Tensor:
    """Inverse Cholesky factors, (M, d, d), or inverse standard deviations, (M, d, 1)."""
    if covariances.ndim == 2:
        return covariances.rsqrt()[..., None]
    identity = torch.eye(covariances.shape[-1], dtype=covariances.dtype, device=covariances.device)
    return torch.linalg.solve_triangular(torch.linalg.cholesky(covariances), identity, upper=False)


def log_peaks(factors: Tensor) -> Tensor:
    """The log-density of each Gaussian at its mean, (M,), from its whitening factor."""
    diagonal = factors[..., 0] if factors.shape[2] == 1 else factors.diagonal(dim1=1, dim2=2)
    return diagonal.log().sum(1) - factors.shape[1] / 2 * LOG_2PI


def log_norms(factors: Tensor) -> Tensor:
    """log ‖p_j‖, (M,): the squared norm is the peak over 2^(d/2)."""
    return log_peaks(factors) / 2 - factors.shape[1] / 4 * math.log(2)


def squared_distances(rows: Tensor, means: Tensor, factors: Tensor) -> Tensor:
    """Mahalanobis distances², (n, M). Differences come first, so that a large offset costs no precision."""
    parts = []
    for block in rows.split(max(1, 16 * block_rows(rows, max(1, means.numel())))):
        centred = block - means[:, None]
        white = centred * factors.mT if factors.shape[2] == 1 else centred @ factors.mT
        parts.append(white.square().sum(2).T)
    return torch.cat(parts)


def peak_sums(rows: Tensor, weights: Tensor, means: Tensor, factors: Tensor) -> Tensor:
    """Σ_i w_i e_ij and Σ_i w_i e_ij², (2, M) in float64, where e_ij = exp(−distance²/2)."""
    d, dense = rows.shape[1], factors.shape[2] > 1
    single = rows.dtype == means.dtype == torch.float32 and d <= _WIDEST_SINGLE
    single = single and not (dense and rows.is_cuda)  # where a caller's TF32 would round the products to three digits
    single = single and 1e-12 < float(factors.abs().amax((1, 2)).min()) <= float(factors.abs().max()) < 1e12
    rows, means, factors = (t.to(torch.float32 if single else torch.float64) for t in (rows, means, factors))
    sums = weights.new_zeros(2, len(means))
    if jit.has_kernels(rows) and not (dense and d > WIDEST_DENSE):
        scale = weights.max()  # keeps any weights within float32's range
        compact = factors[:, :1] if not dense and (factors == factors[:, :1]).all() else factors
        arrays = (
            t.detach().contiguous().numpy() for t in (rows, (weights / scale).to(rows.dtype), means, compact, sums)
        )
        jit.share(_peak_sums, len(rows) * (factors.numel() + 20 * len(means)), *arrays)
        return sums * scale
    least = math.log(torch.finfo(rows.dtype).tiny) + 8  # exp is slow where it underflows
    size = max(16, block_rows(rows, len(means)))
    for block, w in zip(rows.split(size), weights.split(size)):
        exponent = -0.5 * squared_distances(block, means, factors)
        values = (exponent.clamp(min=least).exp() * (exponent > least)).double()
        sums[0] += w @ values
        sums[1] += w @ values.square()
    return sums


def mixture_values(rows: Tensor, weights: Tensor, means: Tensor, covariances: Tensor) -> Tensor:
    """Σ_j weights_j p_j(x), (n,), for dense covariances."""
    if len(means) > WIDTH and (covariances == covariances[0]).all():
        # A kernel estimate is symmetric in rows and centres, so it is a statistics pass with their roles swapped.
        factor = whitening(covariances[:1])
        x, centres = ((t - means[0]) @ factor[0].T for t in (rows, means))
        return peak_sums(centres, weights, x, torch.ones_like(x)[..., None])[0] * log_peaks(factor).exp()
    factors = whitening(covariances)
    blocks = rows.split(max(1024, block_rows(rows, len(means))))
    return torch.cat(
        [(log_peaks(factors) - 0.5 * squared_distances(b, means, factors)).exp() @ weights for b in blocks]
    )


@jit.kernel
def _peak_sums(
    thread: int, threads: int, rows: ndarray, weights: ndarray, means: ndarray, factors: ndarray, sums: ndarray
) -> None:
    n, d = rows.shape
    size = TILE * max(1, min(_TILES, 48 // d))
    tile, w, centred = aligned(d, size, rows), aligned(1, size, rows), aligned(d, WIDTH, rows)
    for start in range(0, n, size):
        count = min(size, n - start)
        for i in range(size):
            row = start + min(i, count - 1)
            w[0, i] = weights[row] if i < count else 0.0
            for a in range(d):
                tile[a, i] = rows[row, a]
        for k in range(len(means) * thread // threads, len(means) * (thread + 1) // threads):
            first = second = zeros(tile)
            for at in range(0, count, 2 * WIDTH):  # two sets of lanes, so that one works while the other waits
                if factors.shape[1] == 1:  # spherical: scale once, after the sum
                    left = right = zeros(tile)
                    for a in range(d):
                        x, y = load(tile, (a, at)) - means[k, a], load(tile, (a, at + WIDTH)) - means[k, a]
                        left, right = left + x * x, right + y * y
                    scale = -0.5 * factors[k, 0, 0] ** 2
                else:
                    left = squared_distance(tile, at, means, factors, k, centred)
                    right, scale = squared_distance(tile, at + WIDTH, means, factors, k, centred), -0.5
                left, right = exp(left * scale), exp(right * scale)
                x, y = left * load(w, (0, at)), right * load(w, (0, at + WIDTH))
                first, second = first + (x + y), second + (x * left + y * right)
            sums[0, k] += total(first)
            sums[1, k] += total(second)


def log_products(means: Tensor, covariances: Tensor, other_means: Tensor, other_covariances: Tensor) -> Tensor:
    """log ⟨p_i, q_j⟩ = log N(μ_i − ν_j; 0, Σ_i + T_j), (M, N). Both sides are diagonal, or both dense."""
    d, dense = means.shape[1], covariances.ndim == 3
    if not dense and d > WIDEST_DENSE and all((c == c[:, :1]).all() for c in (covariances, other_covariances)):
        spread = covariances[:, :1] + other_covariances[:, 0]  # round atoms need only their means' distances
        return -0.5 * (
            torch.cdist(means - means[0], other_means - means[0]).square() / spread + d * (spread.log() + LOG_2PI)
        )
    products = means.new_empty(len(means), len(other_means))
    if jit.has_kernels(means) and not (dense and d > WIDEST_DENSE):
        shaped = [c if dense else c[..., None] for c in (covariances, other_covariances)]
        arrays = (t.detach().contiguous().numpy() for t in (means, shaped[0], other_means, shaped[1], products))
        jit.share(_log_products, products.numel() * (200 + (d**3 if dense else 20 * d)), *arrays)
        return products
    size = max(1, 16 * block_rows(means, other_covariances.numel()))
    for start in range(0, len(means), size):
        gap = means[start : start + size, None] - other_means
        spread = covariances[start : start + size, None] + other_covariances
        if dense:
            factor = torch.linalg.cholesky(spread)
            white = torch.linalg.solve_triangular(factor, gap[..., None], upper=False)[..., 0]
            terms = white.square() + 2 * factor.diagonal(dim1=2, dim2=3).log()
        else:
            terms = gap.square() / spread + spread.log()
        products[start : start + size] = -0.5 * (terms.sum(2) + d * LOG_2PI)
    return products


@jit.kernel
def _log_products(
    thread: int, threads: int, means: ndarray, covs: ndarray, others: ndarray, other_covs: ndarray, out: ndarray
) -> None:
    d = means.shape[1]
    factor, white = np.empty((covs.shape[2], covs.shape[2])), np.empty(d)
    for i in range(len(means)):
        for j in range(len(others) * thread // threads, len(others) * (thread + 1) // threads):
            terms, determinant = d * LOG_2PI, 1.0
            if covs.shape[2] > 1:
                for a in range(d):
                    for b in range(a + 1):
                        factor[a, b] = covs[i, a, b] + other_covs[j, a, b]
                cholesky_in_place(factor)
            for a in range(d):
                gap = means[i, a] - others[j, a]
                if covs.shape[2] > 1:
                    for b in range(a):
                        gap -= factor[a, b] * white[b]
                    white[a] = gap / factor[a, a]
                    variance = factor[a, a] ** 2
                else:
                    variance = covs[i, a, 0] + other_covs[j, a, 0]
                terms += gap * gap / variance
                determinant *= variance
                if not 1e-30 < determinant < 1e30:  # one logarithm serves many columns
                    terms, determinant = terms + np.log(determinant), 1.0
            out[i, j] = -0.5 * (terms + np.log(determinant))
