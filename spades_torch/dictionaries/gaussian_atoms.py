"""The formulas of a set of Gaussians, each as a torch path and, where it pays, a CPU kernel.

Covariances are variances, (M, d), or matrices, (M, d, d). Everything here stays in logs or on the scale
where an atom's peak is 1, so that nothing overflows in high dimensions.
"""

import math

import torch
from numpy import ndarray
from torch import Tensor

from ..compiled import jit
from ..compiled.gaussian import TILE, WIDEST_DENSE, aligned, squared_distance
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
        parts = rows, (weights / scale).to(rows.dtype), means, factors, sums
        arrays = (part.detach().contiguous().numpy() for part in parts)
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
    if len(means) > WIDTH and len(_distinct(covariances)) == 1:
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
            for at in range(0, count, WIDTH):
                value = exp(squared_distance(tile, at, means, factors, k, centred) * -0.5)
                weighted = value * load(w, (0, at))
                first, second = first + weighted, second + weighted * value
            sums[0, k] += total(first)
            sums[1, k] += total(second)


def log_products(means: Tensor, covariances: Tensor, other_means: Tensor, other_covariances: Tensor) -> Tensor:
    """log ⟨p_i, q_j⟩ = log N(μ_i − ν_j; 0, Σ_i + T_j), (M, N). Both sides are diagonal, or both dense."""
    size, parts = max(1, 16 * block_rows(means, other_covariances.numel())), []
    others = _distinct(other_covariances)
    for block, own in zip(means.split(size), covariances.split(size)):
        spreads, gaps = _distinct(own)[:, None] + others, block[:, None] - other_means
        factors = whitening(spreads.flatten(0, 1))
        peaks, factors = log_peaks(factors).view(spreads.shape[:2]), factors.unflatten(0, spreads.shape[:2])
        white = gaps * factors[..., 0] if factors.shape[-1] == 1 else torch.einsum("...ij,...j->...i", factors, gaps)
        parts.append(peaks - 0.5 * white.square().sum(2))
    return torch.cat(parts)


def _distinct(covariances: Tensor) -> Tensor:
    """Only the first, if all are equal as in a kernel estimate or a grid."""
    return covariances[:1] if (covariances == covariances[0]).all() else covariances
