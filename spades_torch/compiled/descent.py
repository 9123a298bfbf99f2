"""The coordinate sweep that the solver and the reweighted path share."""

from numpy import ndarray

from .jit import kernel


@kernel
def sweep(G: ndarray, omega: ndarray, weights: ndarray, residual: ndarray, nonnegative: bool) -> float:
    """Soft-threshold each coordinate in turn, keeping residual = b − Gλ. Returns the largest move of a residual."""
    moved = 0.0
    for j in range(len(weights)):
        pull = residual[j] + G[j, j] * weights[j]
        new = max(pull - omega[j], 0.0) + (0.0 if nonnegative else min(pull + omega[j], 0.0))
        if new != 0.0 or weights[j] != 0.0:
            new = new / G[j, j] if G[j, j] > 0 else 0.0
            step, weights[j] = new - weights[j], new
            for i in range(len(weights)):
                residual[i] -= step * G[j, i]
            moved = max(moved, abs(step) * G[j, j])
    return moved
