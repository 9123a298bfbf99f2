"""Tell a new group by the old components' sums, which shows it even where they expect rows.

Real groups are not Gaussian, so any batch differs from the old mixture's draws. But the old rows had just the
components' shares and means, whatever their shape. More rows of the old kind have those too, and are *balanced*.
A group is new if the batch is balanced without it, and old if the batch is balanced with it.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..em.rows import Rows
from ..mixture.model import Model
from ..neighbours.metric import squared_distances
from .excess import CLEAR, RISE, SURE_RISE

_LONGEST = 4.0  # times a component's usual squared distance; a farther row pulls no harder
_LEAST_SQUARE = 1e-3  # so that a row on a component's mean does not decide its usual distance
_WORTH_A_SEARCH, _WORTH_A_SAY = 2.0, 1.0  # standard errors of a component's imbalance
_SIZES = 24  # that are tried for the set of upsetting rows


class Balance:
    """Of n rows without gaps, under a model of K components.

    A row's *pull* is what it adds to each component's share of its cluster, and to its mean, in units of what chance
    does to the whole batch. So the pulls of balanced rows cancel, and so do those of a cluster that only swells.
    """

    def __init__(self, model: Model, rows: Rows) -> None:
        mixture, self.rows, self.n = model.mixture, rows, model.n
        centre = rows.tensor(mixture.weights @ mixture.means)
        both = torch.cat([rows.columns.T, rows.tensor(mixture.means)]).sub_(centre)
        self.white, self.means = mixture.whitened(both).split([len(rows), len(mixture)])

        shares, before = rows.posterior(mixture)[1], rows.tensor(model.n * mixture.weights).clamp(min=1)
        kin = rows.tensor(model.clusters[:, None] == model.clusters).double()
        expected = kin @ shares * (before / (kin @ before))[:, None]
        counts = (shares @ rows.weights).maximum(expected @ rows.weights) + 1
        unit = (counts * (1 + counts / before)).rsqrt()[:, None]

        squares = squared_distances(self.means, self.white).clamp_(min=_LEAST_SQUARE)
        usual = _geometric_means(squares, shares * rows.weights)
        shortening = (_LONGEST * usual / squares).clamp_(max=1)
        self.surpluses = (shares - expected) * unit
        self.levers = shares * unit * (shortening * mixture.dim / usual).sqrt()  # times a row's gap from the mean
        self.errors = shares * unit * ((1 + mixture.dim) / before).sqrt()[:, None]  # of the old sums
        self.own = self.surpluses.square() + self.levers.square() * squares - self.errors.square()

    def upsetting(self) -> Tensor:
        """The places of the rows without which the batch is best balanced. Empty if chance explains the imbalance."""
        weights = self.rows.weights
        parts = self._agreements(weights) * weights
        variances = 2 * parts.square().sum(1) * (1 + weights.sum() / self.n)  # each pair of rows counts twice
        scores = parts.sum(1) / variances.sqrt().clamp(min=1e-100)
        leanings = parts[scores > _WORTH_A_SAY].sum(0) / weights.clamp(min=1e-100)
        order = leanings.argsort(descending=True)[: int((leanings > 0).sum())]
        if scores.max() < _WORTH_A_SEARCH or not len(order):
            return order[:0]

        def gain(size: int) -> float:
            """By how much the square of the batch's pull falls without so many of the rows."""
            chosen = order[:size]
            mass = torch.zeros_like(weights).index_copy_(0, chosen, weights[chosen])
            return float(2 * parts[:, chosen].sum() - self._agreements(mass).sum(0) @ mass)

        return order[: max([0, *np.unique(np.geomspace(1, len(order), _SIZES).round().astype(int))], key=gain)]

    def is_new(self, shares: Tensor) -> bool:
        """Whether the group that has these shares of the rows, (n,), was clearly far rarer among the old ones."""
        rate, error = self.former_rate(shares)
        margin = math.sqrt(2 * (CLEAR + math.log(len(self.means))))  # chance has a try in each component
        return rate < 1 / RISE and rate + margin * error < 1 / SURE_RISE

    def former_rate(self, shares: Tensor) -> tuple[float, float]:
        """How much of such a group would best balance the other rows: 1 of an old one, and 0 of a new one.

        Also returns the standard error that a rate of 1 / `SURE_RISE` would have. A group without a pull counts as old.
        """
        own, rest = self.rows.weights * shares, self.rows.weights * (1 - shares)
        along = self._agreements(own).sum(0)
        if (square := float(along @ own)) <= 0:
            return 1.0, math.inf
        growth, rate = float(rest.sum()) / self.n, 1 / SURE_RISE
        variance = (1 + growth) * (along * rest).square().sum() + rate * (rate + growth) * (along * own).square().sum()
        return -float(along @ rest) / square, float(variance.sqrt()) / square

    def _agreements(self, mass: Tensor) -> Tensor:
        """The product of each row's pull with that of the others, so weighted, in each component, (K, n).

        What the errors of the old sums add to it is taken off, because all rows share those.
        """
        levers = self.levers * mass
        steps = levers @ self.white - levers.sum(1, keepdim=True) * self.means
        along = steps @ self.white.T - (steps * self.means).sum(1, keepdim=True)
        surpluses, errors = (part * (part @ mass)[:, None] for part in (self.surpluses, self.errors))
        return along * self.levers + surpluses - errors - self.own * mass


def _geometric_means(values: Tensor, masses: Tensor) -> Tensor:
    """From (K, n) to (K, 1)."""
    return ((masses * values.log()).sum(1) / masses.sum(1).clamp(min=1e-100)).exp()[:, None]
