"""Accelerated proximal gradient with restarts, in pure torch: any device, many penalties at once."""

from torch import Tensor

from .gram import Gram, as_gram
from .problem import TOLERANCE, Solution, kkt_violation, on_working_sets, soft_threshold, step_on_support

_CHECK_EVERY = 25  # steps between looks at the conditions, each of which waits for the device


def proximal(
    gram: Gram | Tensor,
    b: Tensor,
    omega: Tensor | float,
    *,
    nonnegative: bool = False,
    start: Tensor | None = None,
    tol: float = TOLERANCE,
    max_iter: int = 50_000,
) -> Solution:
    """Solve for ω, (M,), or for a batch of them, (P, M), in at most `max_iter` steps."""

    def inner(G: Tensor, b: Tensor, omega: Tensor, weights: Tensor, limit: float, steps: int) -> tuple[Tensor, int]:
        rate = 1 / G.abs().sum(1).max()  # Gershgorin's bound on the largest eigenvalue
        ahead, age, shrink = weights, weights.new_zeros(len(weights), 1), rate * omega
        for used in range(1, steps + 1):
            new = soft_threshold(ahead + rate * (b - ahead @ G), shrink, nonnegative)
            uphill = ((ahead - new) * (new - weights)).sum(1, keepdim=True) > 0
            age = (age + 1) * ~uphill
            ahead, weights = new + age / (age + 3) * (new - weights), new
            if used % _CHECK_EVERY == 0:
                violation = kkt_violation(b - weights @ G, weights, omega, nonnegative).amax(1)
                if violation.max() <= limit:
                    return weights, used
                if used % (2 * _CHECK_EVERY) == 0:
                    for p in (violation > limit).nonzero()[:, 0].tolist():
                        ahead[p] = weights[p] = step_on_support(G, b[p], omega[p], weights[p])
        return weights, steps

    return on_working_sets("proximal", inner, as_gram(gram), b, omega, nonnegative, start, tol, max_iter)
