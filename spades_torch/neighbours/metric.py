"""Distances that are free of units: each column counts in its spread between near rows.

Standardised columns would give noise the same say as structure. A column that parts groups varies far more over all
rows than between neighbours, so here it weighs more.
"""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..compiled import jit

_PROBES, _CANDIDATES, _NEIGHBOURS = 256, 2048, 5  # enough to tell each spread to a few percent
_ROUNDS = 3  # each finds truer neighbours. Many more would let a single column take over.
_MOST_GAIN = 100.0  # in one round, of a column's weight over the average
_POWER_STEPS = 5  # axes that so many steps leave mixed hold nearly the same variance
REMOTE = 1e6  # in spreads; single precision could not square a sentinel that lies farther out
BLOCK_VALUES = 2**21


def in_metric(rows: Tensor, floor: ndarray) -> Tensor:
    """Standardised rows without gaps, (n, d), rescaled and in single precision. `floor` is as in `Limits`."""
    points = rows.clamp(-REMOTE, REMOTE).float()
    candidates = points[:: max(1, len(points) // _CANDIDATES)]
    grid, scale = torch.from_numpy(floor).to(points), torch.ones_like(points[0])
    for _ in range(_ROUNDS if len(points) > _NEIGHBOURS else 0):
        seen = candidates / scale
        probes = seen[:: max(1, len(seen) // _PROBES)]
        near = squared_distances(probes, seen).topk(_NEIGHBOURS + 1, largest=False).indices[:, 1:]
        squares = (probes[:, None] - seen[near]).square_().add_(grid / scale.square()).flatten(0, 1)
        spreads = (squares / squares.mean(1, keepdim=True).clamp(min=1e-30)).mean(0)  # so far pairs have no more say
        scale = scale * spreads.clamp(min=1 / _MOST_GAIN).sqrt()
    return points / scale


def on_leading_axes(points: Tensor, count: int) -> Tensor:
    """The points in the span of their first principal axes, (n, count). Far points have no more say than near ones."""
    centred = points - points.sort(0).values[(len(points) - 1) // 2]
    directions = torch.nn.functional.normalize(centred)
    axes = torch.from_numpy(np.random.default_rng(0).standard_normal((points.shape[1], count))).to(points)
    for _ in range(_POWER_STEPS):
        axes = torch.linalg.qr(directions.T @ (directions @ axes)).Q
    return centred @ axes


def squared_distances(rows: Tensor, others: Tensor) -> Tensor:
    """(n, m). A device may round single-precision products to TF32, which would lose the neighbours in far groups."""
    if not jit.has_kernels(rows) and rows.dtype != torch.float64:
        return squared_distances(rows.double(), others.double()).float()
    products = torch.addmm(others.square().sum(1), rows, others.T, alpha=-2)
    return products.add_(rows.square().sum(1, keepdim=True)).clamp_(min=0)


def nearest(rows: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's squared distance from its nearest centre, and that centre, each (n,)."""
    found = [squared_distances(block, centres).min(1) for block in rows.split(max(1, BLOCK_VALUES // len(centres)))]
    return torch.cat([part.values for part in found]), torch.cat([part.indices for part in found])
