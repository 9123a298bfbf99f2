"""`penalty="auto"` for atoms that are all estimates of one density.

No support is the true one here, so the aim is the least L2 risk, and not the recovery of a support.
"""

import torch
from torch import Tensor

from ..dictionaries.base import Dictionary
from .objective import Objective

_MOST_MEMBERS = 64


def aggregate(
    objective: Objective, dictionary: Dictionary, b: Tensor, rows: Tensor, weights: Tensor, n: float
) -> Tensor:
    """Refitted λ, (M,), on the path's support with the least unbiased risk estimate γ̂ + 2 tr(G⁻¹ C) / n.

    C is the covariance of the support's atoms over the rows. Both terms scale alike, so units do not matter.
    """
    fits = [objective.refit(b, point) for point in objective.path(b, _MOST_MEMBERS).weights if point.any()]
    if not fits:
        return torch.zeros_like(b)
    used = torch.stack(fits).any(0).nonzero()[:, 0]
    values = dictionary._values(rows, used) / objective.norms[used]
    covariance = torch.cov(values.T, correction=0, aweights=weights).reshape(len(used), -1)
    gram = objective.gram.block(used)

    def risk(fit: Tensor) -> float:
        own = fit[used] != 0
        optimism = (torch.linalg.pinv(gram[own][:, own], hermitian=True) * covariance[own][:, own]).sum()
        return float(objective.loss(b, fit) + 2 * optimism / n)

    return min(fits, key=risk)
