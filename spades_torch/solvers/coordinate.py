"""Coordinate descent (section 6.1 of the paper), compiled for the CPU."""

from numpy import ndarray
from torch import Tensor

from ..compiled.descent import sweep
from ..compiled.jit import kernel
from .gram import Gram, as_gram
from .problem import TOLERANCE, Solution, kkt_violation, on_working_sets, step_on_support

_SWEEPS = 25  # between exact steps, which cost about as much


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
    """Solve for ω, (M,), or for a batch of b and ω, (P, M), by at most `max_iter` sweeps over working sets."""

    def inner(G: Tensor, b: Tensor, omega: Tensor, weights: Tensor, limit: float, steps: int) -> tuple[Tensor, int]:
        device, (G, b, omega, weights) = G.device, (part.cpu().contiguous() for part in (G, b, omega, weights))
        for used in range(_SWEEPS, steps + _SWEEPS, _SWEEPS):
            residuals = b - weights @ G
            _sweeps(G.numpy(), omega.numpy(), weights.numpy(), residuals.numpy(), nonnegative, min(steps, _SWEEPS))
            violations = kkt_violation(residuals, weights, omega, nonnegative).amax(1)
            if violations.max() <= limit or used >= steps:
                break
            for p in (violations > limit).nonzero()[:, 0].tolist():
                weights[p] = step_on_support(G, b[p], omega[p], weights[p])
        return weights.to(device), used

    return on_working_sets("coordinate", inner, as_gram(gram), b, omega, nonnegative, start, tol, max_iter)


@kernel
def _sweeps(G: ndarray, omega: ndarray, weights: ndarray, residuals: ndarray, nonnegative: bool, count: int) -> None:
    for p in range(len(weights)):
        for _ in range(count):
            sweep(G, omega[p], weights[p], residuals[p], nonnegative)
