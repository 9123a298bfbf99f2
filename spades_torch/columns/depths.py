"""A censored value is a gap with a bound: draw it from what a mixture expects there, given the rest of its row."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.quantiles import running_sum
from ..em.gaps import each_conditional
from ..em.gaussians import Gaussians
from ..em.rows import Rows
from ..em.structures import Limits, Structure

_FARTHEST = 8.0  # in widths; a component that ends farther before a limit leaves its rows right on it


class Bound(NamedTuple):
    """The values of a column that lie on or beyond `limit`, on this side, are censored."""

    column: int
    limit: float
    side: int


def redrawn(values: Tensor, bounds: list[Bound], mixture: Gaussians, luck: Tensor) -> tuple[Tensor, Tensor]:
    """One Gibbs sweep over rows, (n, d), with uniform numbers, (2, bounds, n).

    It also gives what each row's log-density lacks of the log-probability of what was observed.
    """
    values, lacking = values.clone(), values.new_zeros(len(values))
    for (column, limit, side), (which, where) in zip(bounds, luck.transpose(0, 1)):
        if not len(held := (side * (values[:, column] - limit) >= 0).nonzero()[:, 0]):
            continue
        rows = Rows.of(values[held].index_fill_(1, held.new_tensor([column]), torch.nan))
        parts = [(found.gaps[:, column], found.variances()[:, column]) for _, found in each_conditional(rows, mixture)]
        gaps, variances = (torch.cat(part, 1) for part in zip(*parts))
        density, shares = rows.posterior(mixture)

        widths = variances.sqrt().expand_as(gaps)
        beyond = side * (rows.tensor(mixture.means[:, column, None]) + gaps - limit) / widths
        odds = shares.clamp(min=1e-300).log() + torch.special.log_ndtr(beyond)
        chosen = (running_sum(odds.softmax(0), 0) < which[held]).sum(0, keepdim=True).clamp_(max=len(mixture) - 1)
        beyond, widths = beyond.gather(0, chosen)[0].clamp(min=-_FARTHEST), widths.gather(0, chosen)[0]
        depths = beyond - torch.special.ndtri(where[held].clamp(min=1e-6) * torch.special.log_ndtr(beyond).exp())

        values[held, column] = limit + side * widths * depths.clamp(min=1e-9)
        lacking[held] += density + odds.logsumexp(0) - Rows.of(values[held]).log_density(mixture)
    return values, lacking


def censored_em(
    rows: Rows, bounds: list[Bound], mixture: Gaussians, structure: Structure, limits: Limits, rng: np.random.Generator
) -> Iterator[tuple[Gaussians, float, Rows]]:
    """Each step's mixture, the log-likelihood of what was observed, and the rows with that mixture's draws.

    Every step has the same uniform numbers, so that the steps converge. They are evenly spread, which makes less noise.
    """
    ranks = torch.stack([(side * (rows.columns[j] - limit) >= 0).cumsum(0) for j, limit, side in bounds])
    starts, strides = (rows.tensor(part) for part in (rng.random((2, len(bounds), 1)), _strides(len(bounds))))
    luck = (starts + ranks * strides) % 1
    while True:
        values, lacking = redrawn(rows.columns.T, bounds, mixture, luck)
        rows = Rows(values.T, rows.extras, rows.most_gaps)
        moments = rows.moments(mixture, structure.form)
        yield mixture, float(moments.likelihoods[0] + float(lacking @ rows.weights)), rows
        mixture = structure.maximise(moments, limits)


def _strides(count: int) -> np.ndarray:
    """Irrational steps, (2, count, 1), that no small whole numbers relate."""
    return np.array([irrational(number) for number in range(2 * count)]).reshape(2, count, 1)


def irrational(number: int) -> float:
    """Square roots of primes, which no small whole numbers relate. More piles than these seldom meet in one row."""
    primes = (2, 3, 5, 7, 11, 13, 19, 23, 29, 31, 41, 43, 47, 53, 59, 61)
    return math.sqrt(primes[number % len(primes)])
