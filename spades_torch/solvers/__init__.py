"""Minimise λᵀGλ − 2 bᵀλ + 2 Σ ω_j |λ_j|. Solvers see only G, b and ω, never the data."""

from collections.abc import Callable

from torch import Tensor

from ..data.arrays import check_choice
from .gram import Gram, IdentityGram, as_gram
from .homotopy import homotopy
from .iterative import coordinate, proximal
from .problem import Solution, kkt_violation, soft_threshold

SOLVERS: dict[str, Callable[..., Solution]] = {"coordinate": coordinate, "proximal": proximal, "homotopy": homotopy}
NAMES = ("auto", *SOLVERS)


def solve(
    gram: Gram | Tensor, b: Tensor, omega: Tensor, nonnegative: bool, solver: str = "auto", start: Tensor | None = None
) -> Solution:
    """Solve with the named solver. `auto` is coordinate descent on the CPU and proximal gradient elsewhere."""
    check_choice("solver", solver, NAMES)
    gram = as_gram(gram)
    if isinstance(gram, IdentityGram):
        weights = soft_threshold(b, omega, nonnegative)
        return Solution(weights, float(kkt_violation(b - weights, weights, omega, nonnegative).max()), True)
    if solver == "auto":
        solver = "coordinate" if b.device.type == "cpu" else "proximal"
    return SOLVERS[solver](gram, b, omega, nonnegative=nonnegative, start=start)


def refit(gram: Gram, b: Tensor, support: Tensor, nonnegative: bool, solver: str = "auto") -> Tensor:
    """The minimiser of the unpenalised criterion over the atoms in `support`, (M,)."""
    weights = b.new_zeros(len(b))
    if len(support):
        block = IdentityGram(len(support), b.device) if isinstance(gram, IdentityGram) else gram.block(support)
        weights[support] = solve(block, b[support], weights[support], nonnegative, solver).weights
    return weights
