"""Fit the coefficients of the rule for clusters to the scores that its trees get.

A score moves in steps, and depends on the order of the joins, so it has no gradient. An evolution strategy takes one
from pairs of opposite random changes. Those also smooth the steps, which keeps the rule away from the edge of any set.
"""

import numpy as np
from numpy import ndarray
from scipy.optimize import minimize_scalar
from scipy.special import log_expit

from spades_torch.clusters.features.groups import Features, joined
from spades_torch.clusters.rule import Coefficients, as_matrix

from .examples import Example

_TOLD = 0.4  # the weight of a real set's score when the number of clusters is given
# Of standardised features' coefficients, whose root mean square is held at 1: their scale moves no join and no cut.
_FIRST_NOISE, _LAST_NOISE, _FIRST_STEP = 0.06, 0.04, 0.02
_DRAWS = 4000  # of examples, in a step
_MOMENTUM = 0.5
_CONSTANT = Features._fields.index("constant")


def fitted(examples: list[Example], weights: ndarray, start: Coefficients, steps: int, seed: int) -> Coefficients:
    """With the reasons and the features of `start`."""
    rng, chances = np.random.default_rng(seed), weights / weights.sum()
    used = as_matrix({why: dict.fromkeys(terms, 1.0) for why, terms in start.items()})
    to_plain = _standardisers(examples, chances, as_matrix(start))
    standard, velocity = _times(as_matrix(start), np.linalg.inv(to_plain)), np.zeros_like(used)
    for step, noise in enumerate(np.linspace(_FIRST_NOISE, _LAST_NOISE, steps)):
        standard = _unit(standard, used)
        velocity *= _MOMENTUM
        for place in rng.choice(len(examples), _DRAWS, p=chances):
            change = noise * used * rng.standard_normal(used.shape)
            up, down = (_reward(examples[place], _times(standard + sign * change, to_plain)) for sign in (1, -1))
            velocity += (up - down) * change
        standard = standard + _FIRST_STEP * (1 - step / steps) * _unit(velocity, used)

    reasons = _times(standard, to_plain)
    found = (_sharpness(examples, chances, reasons) * reasons).round(2).tolist()
    return {
        why: {name: getattr(Features(*row), name) for name in terms} for (why, terms), row in zip(start.items(), found)
    }


def _reward(example: Example, reasons: ndarray) -> float:
    """Where the number of groups is certain, half of it is for that number."""
    steps, most = joined(example.groups, reasons), len(example.groups.counts)
    count, wanted = 1 + int((steps.log_odds > 0).sum()), min(example.k, most)
    if example.generated:
        return (example.agreement(steps, count) + (count == wanted)) / 2
    return example.agreement(steps, count) + _TOLD * example.agreement(steps, wanted)


def _unit(values: ndarray, used: ndarray) -> ndarray:
    return values * np.sqrt(used.sum() / max(np.square(values).sum(), 1e-300))


def _times(reasons: ndarray, matrices: ndarray) -> ndarray:
    """Each reason's coefficients times its own matrix."""
    return (reasons[:, None] @ matrices)[:, 0]


def _of_joins(examples: list[Example], chances: ndarray) -> ndarray:
    """Each example's chance, shared out among its joins."""
    counts = [len(example.groups.counts) - 1 for example in examples]
    return (chances / counts).repeat(counts)


def _standardisers(examples: list[Example], chances: ndarray, reasons: ndarray) -> ndarray:
    """For each reason, the matrix that turns the coefficients of standardised features into those of the plain ones.

    Without a constant, the features cannot be centred.
    """
    features = np.vstack([joined(example.groups, reasons).features for example in examples])
    weights = _of_joins(examples, chances)
    centres = weights @ features
    spreads = np.sqrt(weights @ (features - centres) ** 2)
    spreads[spreads < 1e-6], centres[_CONSTANT] = 1, 0
    centred, scaled = np.diag(1 / spreads), np.diag(1 / np.hypot(spreads, centres))
    centred[:, _CONSTANT] -= centres / spreads
    return np.array([centred if reason[_CONSTANT] else scaled for reason in reasons])


def _sharpness(examples: list[Example], chances: ndarray, reasons: ndarray) -> float:
    """The factor of the log-odds under which it is likeliest that just those joins were wrong that were."""
    paths = [joined(example.groups, reasons) for example in examples]
    signed = np.concatenate([path.log_odds * (2 * each.different(path) - 1) for each, path in zip(examples, paths)])
    weights = _of_joins(examples, chances)
    return float(minimize_scalar(lambda factor: -weights @ log_expit(factor * signed), bounds=(0.01, 10)).x)
