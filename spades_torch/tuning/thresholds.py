"""`penalty="auto"` for signed dictionaries: each ω_j is a multiple of the noise in b_j."""

import math

import torch
from torch import Tensor

_CHAIN = 6.0  # the z² that an atom must bring, on average, to join a branch of the tree
_ON_A_BRANCH = 1.2  # the threshold, in standard errors, for atoms on a branch that was kept


def noise_penalties(mean: Tensor, mean_square: Tensor, sup_norms: Tensor, n: float, parents: Tensor | None) -> Tensor:
    """ω_j = σ̂_j √(2 log M / n) + L_j log M / (3n), (M,), for unit-norm atoms. Both terms scale as b_j does.

    A jump or a peak shows in a wavelet and in all its ancestors. So where atoms form a tree, those on branches that
    stand out together get a lower threshold, and a lone atom must pass the high one. Roots are not penalised.
    """
    log_atoms = math.log(max(len(mean), 2))
    error = ((mean_square - mean**2).clamp(min=0) / n).sqrt()
    grain = sup_norms / n  # what one row can add to b_j
    omega = error * math.sqrt(2 * log_atoms) + grain * log_atoms / 3
    if parents is None:
        return omega
    kept = _branches(mean**2 / (error**2 + grain**2) - _CHAIN, parents)
    roots = parents == torch.arange(len(mean), device=mean.device)
    return torch.where(kept, torch.minimum(_ON_A_BRANCH * error, omega), omega) * ~roots


def _branches(gain: Tensor, parents: Tensor) -> Tensor:
    """The subtree from the roots with the largest total gain, as a mask."""
    generations, placed = [], parents == torch.arange(len(gain), device=gain.device)
    kept, gain = placed.clone(), gain.clone()
    while not placed.all():
        generations.append((placed[parents] & ~placed).nonzero()[:, 0])
        placed[generations[-1]] = True
    for index in reversed(generations):
        gain.index_add_(0, parents[index], gain[index].clamp(min=0))
    for index in generations:
        kept[index] = kept[parents[index]] & (gain[index] > 0)
    return kept
