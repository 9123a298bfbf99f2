"""Coordinate descent (section 6.1 of the paper), compiled for the CPU, and proximal gradient, in torch."""

from collections.abc import Callable
from functools import partial

import torch
from numpy import ndarray
from torch import Tensor

from ..compiled.descent import sweep
from ..compiled.jit import kernel
from ..data.arrays import to_numpy
from .gram import Gram, as_gram
from .problem import TOLERANCE, Solution, checked, kkt_violation, soft_threshold, verdict

_NEWCOMERS = 48  # the least number of atoms that a round may add to the working set
_STEPS = 25  # in a round. Each round ends with an exact step, which costs about as much.


def _on_working_sets(
    name: str,
    advance: Callable[[Tensor, Tensor, Tensor, Tensor, bool, int], Tensor],
    gram: Gram | Tensor,
    b: Tensor,
    omega: Tensor | float,
    *,
    nonnegative: bool = False,
    start: Tensor | None = None,
    max_iter: int = 50_000,
) -> Solution:
    """Solve for b and ω, each (M,) or a batch, (P, M), on the support and the worst violators of the conditions.

    `advance(G, b, ω, λ, nonnegative, steps)` gives a better λ for the small problems, (P, m).
    """
    gram, (b, omega) = as_gram(gram), checked(b, omega)
    shape, b, omega = b.shape, b.reshape(-1, gram.size), omega.reshape(-1, gram.size)
    weights, limit = torch.zeros_like(omega), TOLERANCE * float(b.abs().max())
    if start is not None and b.any():
        weights += start.to(b).clamp(min=0) if nonnegative else start.to(b)
    while True:
        violation = kkt_violation(b - gram.times(weights), weights, omega, nonnegative).amax(0)
        if not (worst := float(violation.max())) > limit or max_iter <= 0:
            return verdict(name, weights.reshape(shape), worst, limit)
        working = weights.any(0)
        top = violation.masked_fill(working, 0).topk(min(gram.size, max(_NEWCOMERS, int(working.sum()))))
        working[top.indices[top.values > limit]] = True
        G, small = gram.block(index := working.nonzero()[:, 0]), (b[:, index], omega[:, index])
        part = advance(G, *small, weights[:, index], nonnegative, min(max_iter, _STEPS))
        unsolved = kkt_violation(small[0] - part @ G, part, small[1], nonnegative).amax(1) > limit
        for p in unsolved.nonzero()[:, 0].tolist() if max_iter > _STEPS else ():
            part[p] = _step_on_support(G, small[0][p], small[1][p], part[p])
        weights[:, index], max_iter = part, max_iter - _STEPS


def _descend(G: Tensor, b: Tensor, omega: Tensor, weights: Tensor, nonnegative: bool, steps: int) -> Tensor:
    arrays = [to_numpy(part.contiguous()) for part in (G, omega, weights, b - weights @ G)]
    _sweeps(*arrays, nonnegative, steps)
    return torch.from_numpy(arrays[2]).to(G.device)


@kernel
def _sweeps(G: ndarray, omega: ndarray, weights: ndarray, residuals: ndarray, nonnegative: bool, count: int) -> None:
    for p in range(len(weights)):
        for _ in range(count):
            sweep(G, omega[p], weights[p], residuals[p], nonnegative)


def _accelerate(G: Tensor, b: Tensor, omega: Tensor, weights: Tensor, nonnegative: bool, steps: int) -> Tensor:
    ahead, rate = weights, 1 / G.abs().sum(1).max()  # Gershgorin's bound on the largest eigenvalue
    for age in range(steps):
        new = soft_threshold(ahead + rate * (b - ahead @ G), rate * omega, nonnegative)
        ahead, weights = new + age / (age + 3) * (new - weights), new
    return weights


def _step_on_support(G: Tensor, b: Tensor, omega: Tensor, weights: Tensor) -> Tensor:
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


coordinate = partial(_on_working_sets, "coordinate", _descend)
proximal = partial(_on_working_sets, "proximal", _accelerate)
