"""Fill the gaps of rows, in the user's units."""

import math

import numpy as np
import torch
from torch import Tensor

from ..columns.bends import PERIODS, Bend, Circle
from ..columns.piles import clipped
from ..data.arrays import has_gaps
from ..em.gaps import drawn, each_conditional
from ..em.rows import Rows
from .model import Model

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(40)  # exact to 1e-6 for a logarithm's width of up to 4


def impute(model: Model, rows: Tensor, rng: np.random.Generator | None) -> Tensor:
    """With conditional means, or with draws if there is a generator. Observed values stay as they are."""
    rows = model.without_fills(rows.double())
    if not has_gaps(rows):
        return rows

    gappy = rows.isnan().any(1).nonzero()[:, 0]
    held = Rows.of(model.at_depth(model.enter(rows[gappy])))
    filled = model.recorded(drawn(held, model.mixture, rng).columns.T) if rng else _means(model, held)
    return rows.index_copy(0, gappy, torch.where(rows[gappy].isnan(), filled, rows[gappy]))


def _means(model: Model, rows: Rows) -> Tensor:
    """A mean does not pass through a warp or a limit, so those columns are integrated component by component."""
    centres, parts = rows.tensor(model.mixture.means)[..., None], []
    bent = sorted({*model.warp.bends, *(pile.column for pile in model.piles)})
    for span, expected in each_conditional(rows, model.mixture):
        shares = Rows(rows.columns[:, span], rows.extras[:, span], rows.most_gaps).posterior(model.mixture)[1]
        means = centres + expected.gaps
        filled = (means * shares[:, None]).sum(0)
        widths = expected.variances().sqrt() if bent else means
        for j in bent:
            lacking = rows.columns[j, span].isnan()
            filled[j, lacking] = _integral(
                model, j, *(part[:, lacking] for part in (means[:, j], widths[:, j], shares))
            )
        parts.append(filled.T)
    return torch.cat(parts)


def _integral(model: Model, column: int, means: Tensor, widths: Tensor, shares: Tensor) -> Tensor:
    """The column's mean, (n,), from the components' means, widths and shares, each (K, n)."""
    piles = [pile._replace(column=0) for pile in model.piles if pile.column == column]
    bend: Bend | None = model.warp.bends.get(column)
    turn = 2 * math.pi / PERIODS[bend.kind] if isinstance(bend, Circle) else 0
    total = torch.zeros_like(means[0], dtype=torch.complex128 if turn else means.dtype)
    for node, weight in zip(_NODES, _NODE_WEIGHTS / _NODE_WEIGHTS.sum()):
        values = clipped(piles, (means + node * widths).reshape(-1, 1)).view_as(means)
        values = bend.inverse(values) if bend else values
        total += weight * ((1j * turn * values).exp() if turn else values).mul(shares).where(shares > 0, 0).sum(0)
    if isinstance(bend, Circle):  # the direction of the mean unit vector
        return (total.angle() / turn - bend.start) % PERIODS[bend.kind] + bend.start
    return total.clamp(*bend.bounds) if bend else total
