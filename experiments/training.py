"""Fit the coefficients of the rule for clusters to the paths that it took.

The joins' probabilities give each level of a tree a probability. The loss is minus the logarithm of the expected
reward over those levels, plus a logistic loss on every pair, which teaches the order of the joins and calibrates them.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, pad
from torch.nn.utils.rnn import pad_sequence

from spades_torch.clusters.rule import Coefficients

from .examples import Path

_REAL_UNIT, _GENERATED_UNIT = 0.24, 0.12  # the ARI whose loss costs one nat; real labels are less sure
_WRONG_COUNT = 3.0  # nats, where the number of groups is known for certain
_WORST = -5.0  # nats; one hopeless set must not steer the rule
_SHARPNESS = 4.0  # of the soft running maximum of the log-odds
_PAIRS = 0.5  # the weight of the logistic loss
_PASSED_OVER = 0.1  # the weight of a pair that was compared but not joined
_RIDGE = 1e-3  # on the coefficients of standardised features


class Lesson(NamedTuple):
    path: Path
    weight: float
    generated: bool

    def rewards(self) -> ndarray:
        scores = self.path.scores
        rewards = (scores - scores.max()) / (_GENERATED_UNIT if self.generated else _REAL_UNIT)
        if self.generated:
            rewards -= _WRONG_COUNT * (np.arange(len(scores), 0, -1) != min(self.path.example.k, len(scores)))
        return np.maximum(rewards - rewards.max(), _WORST)

    def pair_weights(self) -> ndarray:
        weights = _PASSED_OVER * np.sqrt(self.path.rows)
        weights[self.path.joined] /= _PASSED_OVER
        return self.weight * weights / max(weights.sum(), 1e-9)


def fitted(lessons: list[Lesson], start: Coefficients) -> Coefficients:
    """With the reasons and the features of `start`."""
    names = list(lessons[0].path.features)
    features = _tensor([np.stack([lesson.path.features[name] for name in names], 1) for lesson in lessons])
    spreads, centres = torch.std_mean(features, 0)
    constant = names.index("constant")
    spreads[spreads == 0], centres[constant] = 1, 0
    to_plain = torch.diag(1 / spreads)  # from the coefficients of standardised features
    to_plain[:, constant] -= centres / spreads

    plain = torch.tensor([[terms.get(name, 0.0) for name in names] for terms in start.values()], dtype=torch.float64)
    used = torch.tensor([[name in terms for name in names] for terms in start.values()])
    standard = (plain @ to_plain.inverse()).requires_grad_()
    loss, optimiser = _Loss(lessons), torch.optim.LBFGS([standard], max_iter=80, line_search_fn="strong_wolfe")

    def step() -> Tensor:
        optimiser.zero_grad()
        odds = ((standard * used) @ to_plain @ features.T).logsumexp(0)
        value = loss(odds) + _RIDGE * standard[:, torch.arange(len(names)) != constant].square().sum()
        value.backward()
        return value

    optimiser.step(step)
    found = ((standard.detach() * used) @ to_plain).numpy().round(2)
    return {
        why: {name: float(row[names.index(name)]) for name in terms} for (why, terms), row in zip(start.items(), found)
    }


class _Loss:
    def __init__(self, lessons: list[Lesson]) -> None:
        paths = [lesson.path for lesson in lessons]
        starts = np.cumsum([0] + [len(path.rows) for path in paths])
        self.joined = pad_sequence([torch.from_numpy(path.joined + i) for path, i in zip(paths, starts)], True, -1)
        self.gains = pad_sequence([torch.from_numpy(np.exp(lesson.rewards())) for lesson in lessons], True)
        self.weights = torch.tensor([lesson.weight for lesson in lessons])
        self.different = _tensor([path.different for path in paths])
        self.pair_weights = _tensor([lesson.pair_weights() for lesson in lessons])

    def __call__(self, odds: Tensor) -> Tensor:
        levels = (_SHARPNESS * odds[self.joined]).logcumsumexp(1) / _SHARPNESS
        stopped = pad(pad(torch.where(self.joined < 0, 1.0, levels.sigmoid()), (1, 0)), (0, 1), value=1.0)
        expected = (stopped.diff() * self.gains).sum(1).log() @ self.weights.double()
        pairs = binary_cross_entropy_with_logits(odds, self.different, self.pair_weights, reduction="sum")
        return (_PAIRS * pairs - expected) / self.weights.sum()


def _tensor(parts: list[ndarray]) -> Tensor:
    return torch.from_numpy(np.concatenate(parts)).double()
