"""The coherences and conditions of sections 3 and 4 of the paper, for a fitted support."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .dictionaries.base import Dictionary
from .dictionaries.gaussian import GaussianFamily
from .solvers.gram import Gram, IdentityGram
from .tuning.objective import Objective
from .tuning.penalties import common_bound, selection_rate

_WHOLE_GRAM_ATOMS = 4096  # beyond this, figures that need all of G are left out
_ZERO = 1e-12  # a smaller correlation counts as none


@dataclass(frozen=True)
class Diagnosis:
    """The paper's quantities for unit-norm atoms, with the fitted support and weights in place of the true ones.

    F and G are those of the Hoeffding weights. `None` marks what does not apply or is too large to compute.
    """

    size: int  # k = M(λ)
    n: float
    delta: float
    max_coherence: float  # ρ(λ)
    cumulative_coherence: float  # ρ*(λ)
    F: float
    G: float
    sparsity_index: int | None  # N
    least_eigenvalue: float | None  # κ_M
    least_weight: float  # min |λ_j| over the support
    noise_level: float  # 4 (√2 + 1) r L, which Condition B asks the least weight to exceed
    n_for_condition_b: float
    separation: float | None  # D_min, for spherical Gaussians
    separation_needed: float | None  # 2 τ_max √log(16 k), from section 4.2

    @property
    def condition_a(self) -> bool:
        return self.size > 0 and 16 * self.size * self.max_coherence <= 1

    @property
    def condition_b(self) -> bool:
        return self.size > 0 and self.least_weight > self.noise_level

    @property
    def oracle_theorems(self) -> list[int]:
        """Those of Theorems 1, 2 and 3 whose condition holds."""
        bounded, scale = math.isfinite(self.G) and self.G > 0 and math.isfinite(self.noise_level), 16 * self.F * self.G
        conditions = (
            scale * self.max_coherence * self.size <= 1,
            scale * self.cumulative_coherence * math.sqrt(self.size) <= 1,
            (self.least_eigenvalue or 0) > _ZERO,
        )
        return [number for number, holds in enumerate(conditions, 1) if holds and bounded]

    def __str__(self) -> str:
        if not self.size:
            return "No atom was selected, so the paper's conditions have nothing to cover."
        verdict = {True: "holds", False: "fails"}
        covered = self.condition_a and self.condition_b
        needs = f"n ≥ {self.n_for_condition_b:,.0f}" if math.isfinite(self.n_for_condition_b) else "bounded atoms"
        theorems = ", ".join(map(str, self.oracle_theorems))
        lines = [
            f"The paper's recovery guarantee (Theorem 5) would {'' if covered else 'not '}cover these {self.size} atoms"
            + (
                ", with penalty='selection'." if covered else ". The fit may still be right: its conditions are strict."
            ),
            f"Condition A (distinct atoms) {verdict[self.condition_a]}: the largest correlation with another atom is "
            f"{self.max_coherence:.3g}, and it must be at most {1 / (16 * self.size):.3g}.",
            f"Condition B (weights above the noise) {verdict[self.condition_b]}: the least weight is "
            f"{self.least_weight:.3g}, and it must exceed {self.noise_level:.3g}. "
            f"It needs {needs}; n is {self.n:,.0f}.",
            f"The oracle inequality for the L2 error applies through Theorem {theorems}."
            if theorems
            else "The oracle inequality for the L2 error is not assured: no condition of Theorems 1 to 3 is met.",
        ]
        if self.separation is not None:
            lines.append(
                f"The closest two means are {self.separation:.3g} apart; "
                f"{self.separation_needed:.3g} would ensure Condition A."
            )
        figures = {
            "cumulative coherence": self.cumulative_coherence,
            "F": self.F,
            "G": self.G,
            "sparsity index": self.sparsity_index,
            "least eigenvalue": self.least_eigenvalue,
        }
        shown = (
            f"{name} {'not computed' if value is None else format(value, '.4g')}" for name, value in figures.items()
        )
        return "\n".join([*lines, "Also: " + ", ".join(shown) + "."])


def diagnose(dictionary: Dictionary, objective: Objective, weights: Tensor, n: float, delta: float) -> Diagnosis:
    """`weights` is λ on the unit-norm scale, (M,)."""
    support, atoms = weights.nonzero()[:, 0], len(weights)
    bounds = dictionary.sup_norms().to(weights) / objective.norms
    least = float(weights[support].abs().min()) if len(support) else 0.0
    noise = 4 * (math.sqrt(2) + 1) * selection_rate(atoms, n, delta) * common_bound(bounds)
    needed = n * (noise / least) ** 2 if least else math.inf
    return Diagnosis(
        len(support),
        n,
        delta,
        *_coherences(objective.gram, support),
        4 * float(bounds[support].max()) if len(support) else 0.0,
        1 / (4 * float(bounds.min())),
        *_whole_gram(objective.gram),
        least,
        noise,
        math.floor(needed) + 1 if math.isfinite(needed) else needed,
        *_separation(dictionary, len(support)),
    )


def _coherences(gram: Gram, support: Tensor) -> tuple[float, float]:
    """ρ = max over i in J, j ≠ i of |ρ(i, j)|, and ρ* = Σ over i in J, j > i of |ρ(i, j)|."""
    largest = cumulative = 0.0
    atoms = torch.arange(gram.size, device=gram.device)
    for part in () if isinstance(gram, IdentityGram) else gram.chunks(support):
        rows = gram.rows(part).abs()
        largest = max(largest, float((rows * (atoms != part[:, None])).max()))
        cumulative += float((rows * (atoms > part[:, None])).sum())
    return largest, cumulative


def _whole_gram(gram: Gram) -> tuple[int | None, float | None]:
    if isinstance(gram, IdentityGram):
        return 0, 1.0
    if gram.size > _WHOLE_GRAM_ATOMS:
        return None, None
    matrix = gram.rows(torch.arange(gram.size, device=gram.device))
    return int((matrix.tril(-1).abs() > _ZERO).sum()), max(0.0, float(torch.linalg.eigvalsh(matrix)[0]))


def _separation(dictionary: Dictionary, size: int) -> tuple[float | None, float | None]:
    if not isinstance(dictionary, GaussianFamily) or len(dictionary) < 2 or not size:
        return None, None
    from scipy.spatial import KDTree

    means, covariances = dictionary._parameters64()
    variances = covariances if covariances.ndim == 2 else covariances.diagonal(dim1=1, dim2=2)
    if covariances.count_nonzero() > variances.numel() or (variances != variances[:, :1]).any():
        return None, None
    centres = means.cpu().numpy()
    closest = KDTree(centres).query(centres, 2)[0][:, 1].min()
    return float(closest), math.sqrt(4 * float(variances.max()) * math.log(16 * size))
