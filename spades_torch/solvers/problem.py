"""The optimality conditions, and the working-set loop that the iterative solvers share."""

import warnings
from typing import NamedTuple

import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

TOLERANCE = 1e-10  # on the KKT violation, relative to max |b_j|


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
