"""A censored value is a gap with a bound: draw it from what a mixture expects there, given the rest of its row."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...data.quantiles import running_sum
from ...data.sampling import row_hashes
from ...em.forms import DENSE
from ...em.gaussians import Gaussians
from ...em.rows import Rows
from ...em.structures import Limits, Structure
from .hidden import Bound, Hidden, hidden_values

_FARTHEST = 8.0  # in widths; a component that ends farther before a limit leaves its rows right on it
_SWEEPS = 10  # of Gibbs sampling. Depths in columns that correlate by 0.9 are then right to 0.03 widths.
_SHUFFLE = 10_007  # times a uniform number, modulo 1, is as good as another


def likeliest(values: Tensor, bounds: list[Bound], mixture: Gaussians) -> Tensor:
    """The rows, (n, d), with each censored value at its median under the component that best explains its row."""
    filled = values.clone()
    for hidden in hidden_values(values, bounds, mixture):
        medians, odds = _in_turn(hidden)
        _fill(filled, hidden, _of_each_row(medians, odds.argmax(0)))
    return filled


def redrawn(values: Tensor, bounds: list[Bound], mixture: Gaussians, luck: Tensor) -> tuple[Tensor, Tensor]:
    """The rows, (n, d), with draws for their censored values. `luck` has a uniform number for each.

    It also gives the log-probability of what each row showed, or NaN if nothing in it is censored.
    """
    filled, log_probabilities = values.clone(), torch.full_like(values[:, 0], torch.nan)
    for hidden in hidden_values(values, bounds, mixture):
        medians, odds = _in_turn(hidden)
        quantiles = luck[hidden.rows[:, None], hidden.columns] * hidden.sides.abs()
        passed = running_sum(odds.softmax(0), 0) < quantiles.sum(1) * _SHUFFLE % 1
        components = passed.sum(0).clamp_(max=len(mixture) - 1)
        _fill(filled, hidden, _gibbs(hidden, components, _of_each_row(medians, components), quantiles))
        log_probabilities[hidden.rows] = odds.logsumexp(0)
    return filled, log_probabilities


def _in_turn(hidden: Hidden) -> tuple[Tensor, Tensor]:
    """Each censored value's median given those before it, (K, n, m), and the components' log-odds, (K, n).

    The odds are exact for one censored value. For more, the earlier ones' medians stand for all of their tails.
    """
    values, odds = hidden.means.clone(), hidden.log_densities.clone()
    for j, (limits, sides) in enumerate(zip(hidden.limits.T, hidden.sides.T)):
        widths = hidden.roots[..., j, j]
        beyond = sides * (values[..., j] - limits) / widths
        odds += sides.abs() * torch.special.log_ndtr(beyond)
        medians = limits + sides * widths * _depths(beyond, 0.5)
        values += hidden.roots[..., j] * ((medians - values[..., j]) / widths)[..., None]
        values[..., j] = medians
    return values, odds


def _gibbs(hidden: Hidden, components: Tensor, values: Tensor, quantiles: Tensor) -> Tensor:
    """Draws, (n, m), under each row's component. The `values` are a start, and the `quantiles` serve the last sweep.

    Each sweep needs numbers of its own. With the same ones, a row's values would line up ever more with each other.
    """
    means, precisions = (_of_each_row(part, components) for part in (hidden.means, hidden.precisions))
    sweeps = _SWEEPS if values.shape[1] > 1 else 1
    earlier = [row_hashes(quantiles.reshape(-1, 1), sweep).double() / 2.0**63 for sweep in range(1, sweeps)]
    for luck in [*earlier, quantiles]:
        for j, where in enumerate(luck.view_as(values).T.clamp(min=1e-6)):
            limits, sides, widths = hidden.limits[:, j], hidden.sides[:, j], precisions[:, j, j].rsqrt()
            centres = values[:, j] - (precisions[:, j] * (values - means)).sum(1) * widths**2
            values[:, j] = limits + sides * widths * _depths(sides * (centres - limits) / widths, where)
    return values


def _depths(beyond: Tensor, quantiles: Tensor | float) -> Tensor:
    """In widths past the limit, for Gaussians whose means lie so many widths `beyond` it. Quantile 1 is the limit."""
    beyond = beyond.clamp(min=-_FARTHEST)
    return (beyond - torch.special.ndtri(quantiles * torch.special.erfc(-beyond / math.sqrt(2)) / 2)).clamp(min=1e-9)


def _of_each_row(part: Tensor, components: Tensor) -> Tensor:
    return part[components, torch.arange(len(components), device=components.device)]


def _fill(values: Tensor, hidden: Hidden, found: Tensor) -> None:
    values[hidden.rows[:, None], hidden.columns] = found.masked_fill(hidden.sides == 0, torch.nan)


def censored_em(
    rows: Rows, bounds: list[Bound], mixture: Gaussians, structure: Structure, limits: Limits, rng: np.random.Generator
) -> Iterator[tuple[Gaussians, float, Rows]]:
    """Each step's mixture, the log-likelihood of what was observed, and the rows with that mixture's draws.

    Every step has the same uniform numbers, so that the steps converge. They are evenly spread, which makes less noise.
    """
    recorded, luck = rows.columns.T.clone(), torch.zeros_like(rows.columns.T)
    for number, (column, limit, side) in enumerate(bounds):
        censored = side * (recorded[:, column] - limit) >= 0
        recorded[:, column].masked_fill_(censored, limit)
        luck[:, column] += censored * ((rng.random() + censored.cumsum(0).double() * irrational(number)) % 1)
    while True:
        values, known = redrawn(recorded, bounds, mixture.in_form(DENSE), luck)
        rows = Rows(values.T, rows.extras, rows.most_gaps)
        densities = torch.where(known.isnan(), rows.log_density(mixture), known.logaddexp(rows.extras[2]))
        yield mixture, float(densities @ rows.weights), rows
        mixture = structure.maximise(rows.moments(mixture, structure.form), limits)


def irrational(number: int) -> float:
    """Square roots of primes, which no small whole numbers relate. More piles than these seldom meet in one row."""
    primes = (2, 3, 5, 7, 11, 13, 19, 23, 29, 31, 41, 43, 47, 53, 59, 61)
    return math.sqrt(primes[number % len(primes)])
