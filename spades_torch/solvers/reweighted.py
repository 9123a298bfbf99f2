"""Reweighted non-negative SPADES, which picks one atom from each bunch of similar ones.

Among coherent atoms plain ℓ1 spreads a component's weight over its near copies. Lowering ω_j where λ_j is
already large, and solving again, gathers it on one.
"""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..compiled import jit
from ..compiled.descent import sweep
from ..data.arrays import to_numpy
from .gram import Gram

LEVELS = np.geomspace(0.9, 0.003, 14)  # penalties, as shares of the least that selects nothing
_ROUNDS = 4
# After reweighting, an atom without weight pays _STRENGTH / _OFFSET = 3 times its penalty, and one that explains all
# of its b_j pays about a quarter.
_STRENGTH, _OFFSET = 0.3, 0.1
# These solutions only propose supports, which EM then refits and the criterion judges. A loose stop is enough.
_SWEEPS, _SETTLED = 40, 0.01


def reweighted_paths(gram: Gram, b: Tensor, shapes: Tensor) -> Tensor:
    """Refitted weights, (S, levels, M), along a path for each positive penalty shape in `shapes`, (S, M).

    `gram` has a unit diagonal and `b` is positive.
    """
    weights = np.zeros((len(shapes), len(LEVELS), len(b)))
    arrays = (to_numpy(part.contiguous()) for part in (gram.whole(), b, shapes))
    jit.share(_follow, 1000 * gram.size**2, *arrays, LEVELS, weights)
    return torch.from_numpy(weights).to(b.device)


@jit.kernel
def _follow(thread: int, threads: int, G: ndarray, b: ndarray, shapes: ndarray, levels: ndarray, out: ndarray) -> None:
    size = len(b)
    for s in range(thread, len(shapes), threads):
        plain, plain_residual, omega, top = np.zeros(size), b.copy(), np.empty(size), 0.0
        for j in range(size):
            top = max(top, b[j] / shapes[s, j])
        for step in range(len(levels)):
            t = top * levels[step]
            for j in range(size):
                omega[j] = t * shapes[s, j]
            limit = _SETTLED * np.sort(omega)[size // 4]
            _settle(G, omega, plain, plain_residual, limit)
            weights, residual = plain.copy(), plain_residual.copy()
            for _ in range(_ROUNDS):
                for j in range(size):
                    omega[j] = _STRENGTH * t * shapes[s, j] / (_OFFSET + weights[j] / b[j])
                _settle(G, omega, weights, residual, limit)
            for j in range(size):
                omega[j] = 0.0 if weights[j] > 0 else np.inf
            _settle(G, omega, weights, residual, limit)
            for j in range(size):
                out[s, step, j] = weights[j]


@jit.kernel
def _settle(G: ndarray, omega: ndarray, weights: ndarray, residual: ndarray, limit: float) -> None:
    for _ in range(_SWEEPS):
        if sweep(G, omega, weights, residual, True) <= limit:
            return
