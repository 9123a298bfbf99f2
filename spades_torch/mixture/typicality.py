"""How typical a row is: the share of ordinary rows that have a lower density.

A log-density is first turned into a *surprise*, by the law that the Gaussians give it for the columns that the row has.
Real rows do not follow that law, so the surprise is then ranked among those of rows that the fit had not seen.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..data.arrays import to_numpy
from ..data.passes import State
from ..data.quantiles import running_sum
from ..em.gaps import each_conditional
from ..em.gaussians import Gaussians
from ..em.rows import Rows

REFERENCE_ROWS = 4000  # with so many, a typicality of 0.05 is right to a fourteenth of itself
_TAIL_POWER = 2.0  # beyond the reference, typicality falls as this power of the surprise, and so keeps its order
_SLIGHT = 0.06  # in standard deviations: by how much less surprising a fit may find its own rows than new ones


def surprises(mixture: Gaussians, rows: Rows) -> Tensor:
    """−log of the mixture's mass at lower densities, if its components did not overlap, (n,)."""
    weights = np.maximum(mixture.weights, 1e-300)
    drops = rows.tensor(mixture.log_heights)[:, None] - rows.log_density(mixture)
    seen = mixture.dim - rows.columns.isnan().sum(0)
    if len(gappy := (seen < mixture.dim).nonzero()[:, 0]):
        drops[:, gappy] += torch.cat([found.log_volumes for _, found in each_conditional(rows[gappy], mixture)], -1)

    # Wilson and Hilferty's cube root makes a χ² normal, and its tail then has a logarithm that never underflows.
    variance = 2 / 9 / seen.clamp(min=1).double()
    z = (drops.sign() * (9 * variance * drops.abs()) ** (1 / 3) - 1 + variance) / variance.sqrt()
    mass = torch.special.log_ndtr(-z) + rows.tensor(np.log(weights / weights.sum()))[:, None]
    return mass.logsumexp(0).neg_().clamp_(min=0) * (seen > 0)


def flatters(parameters: int, n: float, d: int) -> bool:
    """Whether a fit finds its own n rows markedly less surprising than new ones."""
    return 2 * parameters / n / math.sqrt(2 * d) >= _SLIGHT


def _shares(count: int) -> ndarray:
    """Falling from nearly 1, and closest together where rows are strange."""
    return ((np.arange(count, 0, -1) - 0.5) / count) ** 2


@dataclass(frozen=True, eq=False)
class Reference:
    ordinary: ndarray  # (K,): the components that can make a row ordinary
    surprises: ndarray  # ascending. Of ordinary rows, the share `shares` is more surprising than each.

    @classmethod
    def of(cls, ordinary: ndarray, surprises: Tensor, weights: Tensor) -> "Reference":
        surprises, order = surprises.sort()
        even = weights.clamp(max=weights.mean())  # one much repeated row leaves the others as telling as they were
        below, count = running_sum(weights[order]), math.ceil(math.sqrt(even.sum() ** 2 / (even @ even)))
        places = torch.searchsorted(below, below[-1] * torch.from_numpy(1 - _shares(count)).to(below.device))
        return cls(ordinary, to_numpy(surprises[places]))

    @property
    def shares(self) -> ndarray:
        return _shares(len(self.surprises))

    @classmethod
    def drawn(cls, mixture: Gaussians, ordinary: ndarray) -> "Reference":
        """For a mixture whose rows are not at hand."""
        draws = Rows.of(torch.from_numpy(mixture[ordinary].draw(REFERENCE_ROWS, np.random.default_rng(0))[0]))
        return cls.of(ordinary, surprises(mixture[ordinary], draws), draws.weights)

    def typicality(self, found: ndarray) -> ndarray:
        """Of rows with these surprises."""
        known = np.r_[0, np.maximum(self.surprises, 1e-300)]
        shares = np.interp(found, known, np.r_[1, self.shares])
        return np.where(found > 0, shares, 1) * (known[-1] / np.maximum(found, known[-1])) ** _TAIL_POWER

    def export(self) -> State:
        return {"ordinary": self.ordinary.tolist(), "surprises": self.surprises.tolist()}

    @classmethod
    def restore(cls, saved: State) -> "Reference":
        return cls(np.array(saved["ordinary"], bool), np.array(saved["surprises"], float))
