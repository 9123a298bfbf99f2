"""Coordinate descent (section 6.1 of the paper), compiled for the CPU."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..compiled.descent import sweep
from ..compiled.gaussian import cholesky_in_place
from ..compiled.jit import kernel
from ..data.arrays import to_numpy
from .gram import DenseGram, Gram, as_gram
from .problem import TOLERANCE, Solution, checked, on_working_sets, verdict

_ONE_WORKING_SET = 1024  # up to this many atoms, choosing among them costs more than sweeping them all


def coordinate(
    gram: Gram | Tensor,
    b: Tensor,
    omega: Tensor | float,
    *,
    nonnegative: bool = False,
    start: Tensor | None = None,
    tol: float = TOLERANCE,
    max_iter: int = 50_000,
) -> Solution:
    """Solve for ω, (M,), by at most `max_iter` sweeps over working sets."""

    def inner(block: Tensor, b: Tensor, omega: Tensor, start: Tensor, limit: float, steps: int) -> tuple[Tensor, int]:
        G, target, weights = to_numpy(block.contiguous()), to_numpy(b), to_numpy(start).copy()
        problems = zip(np.ascontiguousarray(to_numpy(omega)), weights)
        used = max(_descend(G, target, penalty, row, nonnegative, limit, steps)[0] for penalty, row in problems)
        return torch.from_numpy(weights).to(b.device), used

    gram = as_gram(gram)
    if not (isinstance(gram, DenseGram) and gram.size <= _ONE_WORKING_SET and np.ndim(omega) < 2):
        return on_working_sets("coordinate", inner, gram, b, omega, nonnegative, start, tol, max_iter)
    b, omega = checked(b, omega)
    G, target, penalty = to_numpy(gram.matrix), to_numpy(b.contiguous()), to_numpy(omega.contiguous())
    weights = np.zeros(len(b)) if start is None or not target.any() else to_numpy(start).astype(np.float64)
    limit = tol * float(np.abs(target).max())
    violation = _descend(G, target, penalty, weights, nonnegative, limit, max_iter)[1]
    return verdict("coordinate", torch.from_numpy(weights).to(b.device), violation, limit)


def coordinate_each(gram: Gram, b: Tensor, omega: Tensor, nonnegative: bool, max_iter: int = 50_000) -> Solution:
    """Solve many small problems that share G, for b and ω of shape (P, M)."""
    G, targets, penalties = (to_numpy(part.contiguous()) for part in (gram.whole(), b, omega))
    weights = np.zeros_like(targets)
    violation = _descend_each(G, targets, penalties, weights, nonnegative, max_iter)
    return verdict("coordinate", torch.from_numpy(weights).to(b.device), violation, TOLERANCE)


@kernel
def _descend_each(G: ndarray, b: ndarray, omega: ndarray, weights: ndarray, nonnegative: bool, steps: int) -> float:
    """Returns the largest relative KKT violation."""
    worst = 0.0
    for p in range(len(b)):
        size = 1e-300
        for value in b[p]:
            size = max(size, abs(value))
        worst = max(worst, _descend(G, b[p], omega[p], weights[p], nonnegative, TOLERANCE * size / 2, steps)[1] / size)
    return worst


@kernel
def _descend(
    G: ndarray, b: ndarray, omega: ndarray, weights: ndarray, nonnegative: bool, limit: float, steps: int
) -> tuple[int, float]:
    """Sweep until the KKT violation is within `limit`. Returns the sweeps used and that violation."""
    residual, violation = b.copy(), np.inf
    for held in np.nonzero(weights)[0]:
        for i in range(len(b)):
            residual[i] -= weights[held] * G[held, i]
    for used in range(1, steps + 1):
        sweep(G, omega, weights, residual, nonnegative)
        violation, size = 0.0, 0
        for j in range(len(b)):
            if weights[j] != 0:
                violation, size = max(violation, abs(residual[j] - omega[j] * np.sign(weights[j]))), size + 1
            else:
                violation = max(violation, (residual[j] if nonnegative else abs(residual[j])) - omega[j])
        if violation <= limit:
            return used, violation
        # Sweeps crawl among coherent atoms. An exact step costs as much as a sweep for every few atoms.
        if used % (4 + size // 16) == 0:
            _step_on_support(G, omega, weights, residual)
    return steps, violation


@kernel
def _step_on_support(G: ndarray, omega: ndarray, weights: ndarray, residual: ndarray) -> None:
    """Move to the minimum for the present signs, dropping each atom whose weight reaches zero on the way."""
    for _ in range(32):
        support = np.nonzero(weights)[0]
        k = len(support)
        factor, move = np.empty((k, k)), np.empty(k)
        for a in range(k):
            for c in range(a + 1):
                factor[a, c] = G[support[a], support[c]]
            factor[a, a] *= 1 + 1e-13 * k  # equal atoms make the block singular
        if not cholesky_in_place(factor):
            return
        for a in range(k):
            rest = residual[support[a]] - omega[support[a]] * np.sign(weights[support[a]])
            for c in range(a):
                rest -= factor[a, c] * move[c]
            move[a] = rest / factor[a, a]
        length, blocker = 1.0, -1
        for a in range(k - 1, -1, -1):
            move[a] /= factor[a, a]
            for c in range(a):
                move[c] -= factor[a, c] * move[a]
            if 0 < -weights[support[a]] / move[a] < length:
                length, blocker = -weights[support[a]] / move[a], a
        for a in range(k):
            j = support[a]
            step = -weights[j] if a == blocker else length * move[a]
            weights[j] += step
            for i in range(len(weights)):
                residual[i] -= step * G[j, i]
        if blocker < 0:
            return
