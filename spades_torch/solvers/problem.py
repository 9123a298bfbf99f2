"""The optimality conditions, and the working-set loop that the iterative solvers share."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from .gram import Gram

TOLERANCE = 1e-10  # on the KKT violation, relative to max |b_j|
_NEWCOMERS = 48  # the least number of atoms that a round may add to the working set


class Solution(NamedTuple):
    weights: Tensor  # λ, shaped like ω, with exact zeros
    violation: float  # the largest KKT violation over all atoms
    converged: bool


def soft_threshold(values: Tensor, omega: Tensor, nonnegative: bool) -> Tensor:
    above = (values - omega).clamp(min=0)
    return above if nonnegative else above + (values + omega).clamp(max=0)


def kkt_violation(residual: Tensor, weights: Tensor, omega: Tensor, nonnegative: bool) -> Tensor:
    """How far each atom is from the paper's Lemma 3, given the residual b − Gλ.

    At the optimum the residual equals ω_j sign(λ_j) on the support and is at most ω_j in size elsewhere.
    """
    idle = soft_threshold(residual, omega, nonnegative).abs()
    return torch.where(weights != 0, (residual - omega * weights.sign()).abs(), idle)


def checked(b: Tensor, omega: Tensor | float) -> tuple[Tensor, Tensor]:
    """b and ω, both (M,) or (P, M), in float64 on b's device."""
    b = b.detach().double()
    omega = torch.as_tensor(omega, dtype=torch.float64, device=b.device)
    if not b.isfinite().all():
        raise ValueError("The statistics b contain NaN or infinity.")
    if not (omega.isfinite() & (omega >= 0)).all():
        raise ValueError("Penalties must be finite and not negative.")
    return torch.broadcast_tensors(b, omega)


def verdict(name: str, weights: Tensor, violation: float, limit: float) -> Solution:
    if not violation <= limit:
        message = f"The {name} solver did not converge: its KKT violation is {violation:.2g}, above {limit:.2g}."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return Solution(weights, violation, violation <= limit)


def on_working_sets(
    name: str,
    inner: Callable[[Tensor, Tensor, Tensor, Tensor, float, int], tuple[Tensor, int]],
    gram: Gram,
    b: Tensor,
    omega: Tensor | float,
    nonnegative: bool,
    start: Tensor | None,
    tol: float,
    max_iter: int,
) -> Solution:
    """Solve on the support and the worst violators, until no atom violates the conditions.

    `inner(block, b, ω, λ, limit, steps)` solves the small problems, (P, m), and returns λ and the steps it used.
    """
    b, omega = checked(b, omega)
    shape, b, omega = omega.shape, b.reshape(-1, gram.size), omega.reshape(-1, gram.size)
    weights = torch.zeros_like(omega)
    if start is not None and b.any():
        weights += start.to(b).clamp(min=0) if nonnegative else start.to(b)
    limit = tol * float(b.abs().max())
    while True:
        violation = kkt_violation(b - gram.times(weights), weights, omega, nonnegative).amax(0)
        worst = float(violation.max())
        if not worst > limit or max_iter <= 0:
            return verdict(name, weights.reshape(shape), worst, limit)
        working = weights.any(0)
        top = violation.masked_fill(working, 0).topk(min(shape[-1], max(_NEWCOMERS, int(working.sum()))))
        working[top.indices[top.values > limit]] = True
        index = working.nonzero()[:, 0]
        part, used = inner(gram.block(index), b[:, index], omega[:, index], weights[:, index], limit / 2, max_iter)
        weights[:, index] = part
        max_iter -= max(1, used)


def step_on_support(G: Tensor, b: Tensor, omega: Tensor, weights: Tensor) -> Tensor:
    """The minimum for the present signs, without each atom whose weight reaches zero on the way there.

    Without this exact step, coherent atoms take millions of small ones.
    """
    weights = weights.clone()
    while weights.any():
        support = weights.nonzero()[:, 0]
        block, now = G[support][:, support], weights[support]
        factor, failed = torch.linalg.cholesky_ex(block + (1e-13 * len(support) * block.diagonal()).diag())
        if failed:
            break
        rest = b[support] - block @ now - omega[support] * now.sign()
        move = torch.cholesky_solve(rest[:, None], factor)[:, 0]
        length, blocker = (-now / move).masked_fill(now.sign() * move >= 0, 1).min(0)
        weights[support] = now + length.clamp(max=1) * move
        if not length < 1:
            break
        weights[support[blocker]] = 0
    return weights
