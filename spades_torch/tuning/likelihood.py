"""`penalty="auto"` for probability densities: choose among the path's supports by likelihood.

The score is −2 log L + k (log n + 2 log M). A change of units adds the same constant to every support's score.
"""

import math

import torch
from torch import Tensor

from ..dictionaries.base import Dictionary
from .objective import Objective

_PATIENCE = 8  # the path is followed at least this many atoms past the best support
_FLOOR = 1e-12  # a row's density counts as at least this share of the typical one, so that no row has a veto
_MOST_ATOMS = 2048


class _Supports:
    """Fits and scores supports on a weighted sample, evaluating each atom once."""

    def __init__(self, dictionary: Dictionary, rows: Tensor, weights: Tensor, n: float) -> None:
        self.dictionary, self.rows, self.shares, self.n = dictionary, rows, weights / weights.sum(), n
        self.price = math.log(n) + 2 * math.log(len(dictionary))
        self.values: dict[int, Tensor] = {}
        self.fits: dict[tuple[int, ...], tuple[float, Tensor]] = {}
        self.floor = 0.0

    def evaluate(self, atoms: list[int]) -> None:
        new = [j for j in atoms if j not in self.values]
        if new:
            values = self.dictionary._values(self.rows, torch.tensor(new, device=self.rows.device))
            values = values.clamp(max=1e300)  # a row on the pole of an unbounded atom
            self.values.update(zip(new, values.T.contiguous()))
            self.floor = self.floor or max(_FLOOR * float(values.amax(1).quantile(0.9)), 1e-300)

    def columns(self, support: tuple[int, ...]) -> Tensor:
        self.evaluate(list(support))
        return torch.stack([self.values[j] for j in support])

    def score(self, support: tuple[int, ...]) -> float:
        if support not in self.fits:
            columns = self.columns(support)
            weights, log_likelihood = _likeliest(columns, self.shares, self.floor, 0.02 / self.n)
            self.fits[support] = -2 * self.n * log_likelihood + self.price * len(support), weights
        return self.fits[support][0]

    def pruned(self, support: tuple[int, ...]) -> tuple[int, ...]:
        """Drop atoms while the score falls. The ℓ1 path lets in neighbours of true atoms before the last one."""
        while len(support) > 1:
            self.score(support)
            columns, weights = self.columns(support), self.fits[support][1]
            density = weights @ columns
            # Losing an atom costs about its weight² over that weight's variance.
            scaled = columns / (density + self.floor)
            information = (scaled * self.shares) @ scaled.T
            information += 1e-9 * information.diagonal().diag() + 1e-300 * torch.eye(
                len(support), device=density.device
            )
            cost = self.n * weights**2 / torch.linalg.inv_ex(information).inverse.diagonal()
            cheap = [i for i in cost.argsort()[:3].tolist() if not cost[i] > 4 * self.price]
            smaller = (support[:i] + support[i + 1 :] for i in cheap)
            better = next((s for s in smaller if self.score(s) < self.score(support)), None)
            if better is None:
                break
            support = better
        return support


def select(objective: Objective, dictionary: Dictionary, b: Tensor, rows: Tensor, weights: Tensor, n: float) -> Tensor:
    """Mixture weights on the atoms as given, (M,), from rows whose weights are worth n observations."""
    supports, reach = _Supports(dictionary, rows, weights, n), 16
    while True:
        path = objective.path(b, reach)
        candidates = list(dict.fromkeys(tuple(w.nonzero()[:, 0].tolist()) for w in path.weights if w.any()))
        if not candidates:
            return torch.zeros_like(b)
        supports.evaluate(sorted({j for support in candidates for j in support}))
        # Every support of a short path is scored. On a long one a spread of them is, and pruning does the rest.
        candidates = candidates[:: -max(1, len(candidates) // 24)][::-1]
        best = min(candidates, key=supports.score)
        best = min((supports.pruned(s) for s in dict.fromkeys([best, candidates[-1]])), key=supports.score)
        if path.penalties[-1] == 0 or reach >= min(2 * len(best) + _PATIENCE, len(b), _MOST_ATOMS):
            break
        reach *= 2
    chosen = torch.zeros_like(b)
    chosen[list(best)] = _likeliest(supports.columns(best), supports.shares, supports.floor, 1e-12)[0]
    return chosen


def _likeliest(columns: Tensor, shares: Tensor, floor: float, tolerance: float) -> tuple[Tensor, float]:
    """The mixture weights, (k,), that maximise Σ_i shares_i log(w·columns_i), and that maximum.

    Newton steps on the equivalent problem max Σ shares log(w·columns) − Σ w, with w kept positive.
    """
    weights = columns.new_full((len(columns),), 1 / len(columns))

    def value(weights: Tensor) -> float:
        return float((weights @ columns + floor).log() @ shares)

    now = value(weights)
    for step in range(200):
        scaled = columns / (weights @ columns + floor)
        pull = scaled @ shares
        trial = weights * pull  # an EM step, which never loses
        if step:
            # Damping by (1 − pull) / w lets a weight that wants to be zero fall by a constant share each step.
            damping = (1 - pull).clamp(min=1e-12) / weights
            move = torch.linalg.solve_ex((scaled * shares) @ scaled.T + damping.diag(), pull - 1).result
            newton = torch.maximum(weights + move, 0.05 * weights)
            if value(newton / newton.sum()) > value(trial / trial.sum()):
                trial = newton
        weights = trial.clamp(min=1e-100)
        weights /= weights.sum()
        last, now = now, value(weights)
        if step and now - last < tolerance:
            break
    return weights, now
