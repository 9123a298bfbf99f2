"""The SPADES criterion for one dictionary, on the scale where every atom has unit L2 norm."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .. import solvers
from ..dictionaries.base import Dictionary
from ..solvers.gram import DenseGram, Gram, IdentityGram, LazyGram
from ..solvers.homotopy import Path, breakpoints
from ..solvers.iterative import coordinate

_DENSE_UP_TO = 1500  # atoms; beyond this, rows of G are computed on demand where the family can


@dataclass(frozen=True)
class Objective:
    """γ̂(λ) + 2 Σ ω_j |λ_j| with γ̂(λ) = λᵀGλ − 2 bᵀλ (equation 2.4), for any b and ω."""

    gram: Gram
    norms: Tensor  # of the atoms as given: λ_j / norms_j is the weight on atom j
    nonnegative: bool
    solver: str

    @classmethod
    def of(cls, dictionary: Dictionary, device: torch.device, nonnegative: bool, solver: str) -> "Objective":
        size = len(dictionary)
        if dictionary._orthonormal:
            return cls(
                IdentityGram(size, device), torch.ones(size, dtype=torch.float64, device=device), nonnegative, solver
            )

        norms = dictionary.norms().detach().to(device)
        bad = ~(norms.isfinite() & (norms > 0))
        if bad.any():
            j = int(bad.nonzero()[0])
            raise ValueError(f"Atom {j} has L2 norm {norms[j]:g}: every atom must be square-integrable and not zero.")
        gram: Gram = LazyGram(size, device, lambda index: dictionary._correlations(index).to(device))
        if not dictionary._gram_by_rows:
            gram = DenseGram(dictionary.gram().to(device) / norms / norms[:, None])
        elif size <= _DENSE_UP_TO:
            gram = DenseGram(gram.whole())
        return cls(gram, norms, nonnegative, solver)

    def solve(self, b: Tensor, omega: Tensor | float, start: Tensor | None = None) -> Tensor:
        omega = torch.as_tensor(omega, dtype=b.dtype, device=b.device).expand_as(b)
        return solvers.solve(self.gram, b, omega, self.nonnegative, self.solver, start).weights

    def solve_each(self, b: Tensor, omega: Tensor) -> Tensor:
        """λ for each row of b and ω, (P, M)."""
        return coordinate(self.gram, b, omega, nonnegative=self.nonnegative).weights

    def refit(self, b: Tensor, weights: Tensor) -> Tensor:
        """The minimiser of γ̂ on the support of `weights`."""
        return solvers.refit(self.gram, b, weights.nonzero()[:, 0], self.nonnegative, self.solver)

    def path(self, b: Tensor, max_size: int | None = None, shape: Tensor | None = None) -> Path:
        """The breakpoints for penalties t × `shape`, by default equal for all atoms."""
        shape = torch.ones_like(b) if shape is None else shape
        return breakpoints(self.gram, b, shape, self.nonnegative, max_size=max_size)

    def loss(self, b: Tensor, weights: Tensor) -> Tensor:
        """γ̂(λ) for λ of shape (..., M)."""
        return ((self.gram.times(weights) - 2 * b) * weights).sum(-1)

    def largest_penalty(self, b: Tensor) -> float:
        """The least equal ω that selects nothing."""
        return float((b.clamp(min=0) if self.nonnegative else b.abs()).max())
