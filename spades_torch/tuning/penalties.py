"""The paper's penalty weights ω_j, for atoms of unit norm."""

import math

import torch
from torch import Tensor

PAPER_PENALTIES = ("hoeffding", "bernstein", "empirical", "selection")


def rate(atoms: int, n: float, delta: float) -> float:
    """r(δ) = √(log(M/δ) / n), equation 3.2."""
    return math.sqrt(math.log(atoms / delta) / n)


def selection_rate(atoms: int, n: float, delta: float) -> float:
    """The larger r of section 4, √(log(2M²/δ) / n), equation 4.2."""
    return rate(atoms, n, delta / (2 * atoms))


def common_bound(sup_norms: Tensor) -> float:
    """L = max(1/√3, max_j L_j), as Condition B and the proof of Theorem 5 need it."""
    return max(1 / math.sqrt(3), float(sup_norms.max()))


def penalty_weights(name: str, mean: Tensor, mean_square: Tensor, sup_norms: Tensor, n: float, delta: float) -> Tensor:
    """ω, (M,), from each atom's sample mean and mean square and its bound L_j, all (M,)."""
    if not sup_norms.isfinite().all():
        j = int((~sup_norms.isfinite()).nonzero()[0])
        raise ValueError(f"Atom {j} is unbounded, and penalty={name!r} needs bounded atoms. Use 'auto' or 'cv'.")
    r = rate(len(mean), n, delta / 2)
    if name == "hoeffding":  # equation 3.1
        return 4 * sup_norms * r
    if name == "selection":  # section 4
        return torch.full_like(mean, 4 * common_bound(sup_norms) * selection_rate(len(mean), n, delta))
    if name == "bernstein":  # equation 3.7, with the sample's σ_j for the unknown true one
        spread = (mean_square - mean**2).clamp(min=0).sqrt()
    else:  # equation 3.8, with its T_j
        spread = (2 * mean_square + 2 * sup_norms**2 * r**2).sqrt()
    return 2 * math.sqrt(2) * spread * r + 8 / 3 * sup_norms * r**2


def noise_penalties(mean: Tensor, mean_square: Tensor, sup_norms: Tensor, n: float) -> Tensor:
    """`auto` for signed atoms: ω_j = σ̂_j √(2 log M / n) + L_j log M / (3n), (M,). Both terms scale as b_j does."""
    level = math.log(max(len(mean), 2)) / n
    return ((mean_square - mean**2).clamp(min=0) * 2 * level).sqrt() + sup_norms * level / 3
