"""Quick mixtures at K = 1, 2, 3, 4, 6, 9, 13, …, whose components are the atoms of the search."""

from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..data.arrays import to_numpy
from ..data.quantiles import kth_least, running_sum
from ..em.expectation import NOTHING
from ..em.forms import DIAGONAL
from ..em.gaussians import Gaussians, tie
from ..em.problem import FEW_COLUMNS, Fit, Problem
from ..em.rows import Rows
from ..em.structures import Structure

_LLOYD_STEPS, _EM_STEPS = 3, 3  # a level only has to place atoms and rank K roughly
_LLOYD_ROWS, _LLOYD_ROWS_EACH = 1000, 200  # enough to place a few centres
_TRIES = 4  # candidates for each k-means++ centre
GROWTH = 1.5  # of K from level to level, so that all levels together cost three times the last
_LEAST_TOP = 8  # the ladder always gets this far: a few clusters can look like one at K = 2 and 3
_ROWS_PER_ATOM = 4
# In few columns, a lattice of clusters looks like one slab until K nears its size.
_CRISP = 0.08  # A level with less doubt than this is no slab
_FULLEST, _GAPPY_WEIGHT = 0.2, 0.02  # rows with more gaps than this share has count this little in the seeding
_SORTED_FROM = 9  # from this K on, neighbours side by side let the E-step skip most components in each tile


class _Seeds:
    """Greedy k-means++ centres. Each level of the ladder extends those of the last."""

    def __init__(self, rows: Rows, rng: np.random.Generator) -> None:
        self.rows, self.rng = rows, rng
        self.columns, self.weights = _for_seeding(rows)
        self.squares = self.columns.square().sum(0)
        self.distances = torch.full_like(self.squares, torch.inf)
        self.cells = torch.zeros_like(self.squares, dtype=torch.int32)
        self.chosen: list[int] = []

    def first(self, k: int) -> ndarray:
        """k centres, (k, d). Afterwards `cells` holds each row's nearest."""
        columns, weights = self.columns, self.weights
        while len(self.chosen) < k:
            odds = running_sum(weights * self.distances if self.chosen else weights)
            draws = self.rows.tensor(self.rng.random(_TRIES)) * odds[-1]
            tries = torch.searchsorted(odds, draws).clamp_(max=len(odds) - 1)
            distances = torch.addmm(self.squares, columns[:, tries].T, columns, alpha=-2)
            distances = distances.add_(self.squares[tries, None]).clamp_(min=0).minimum(self.distances)
            best = int((distances @ weights).argmin())
            self.cells.masked_fill_(distances[best] < self.distances, len(self.chosen))
            self.distances = distances[best]
            self.chosen.append(int(tries[best]))
        return to_numpy(self.columns[:, self.rows.tensor(np.array(self.chosen))].T)


def _for_seeding(rows: Rows) -> tuple[Tensor, Tensor]:
    """Columns without gaps, and weights that keep the centres away from rows that had many."""
    if not rows.most_gaps:
        return rows.columns, rows.weights
    gaps = rows.columns.isnan().sum(0)
    few = gaps <= kth_least(gaps, 1 + int(_FULLEST * len(rows)))
    return rows.columns.nan_to_num(), rows.weights * torch.where(few, 1, _GAPPY_WEIGHT)


def climb(problem: Problem, rng: np.random.Generator, most: int, growth: float = GROWTH) -> list[Fit]:
    """Fit levels until K is well past the best so far, or reaches `most`."""
    most = max(1, min(most, len(problem.rows), int(problem.evidence / _ROWS_PER_ATOM)))
    seeds, levels, k = _Seeds(problem.rows, rng), [], 1
    while True:
        centres = seeds.first(k)
        if k >= _SORTED_FROM:
            problem.rows = seeds.rows[seeds.cells.argsort(stable=True)]
        levels.append(_level(problem, centres))
        best = min(levels)
        reach = 3 if problem.dim <= FEW_COLUMNS and (best.doubt > _CRISP or len(best) < _LEAST_TOP / 2) else 2
        if k >= most or k >= max(_LEAST_TOP, reach * len(best)):
            return levels
        k = min(most, max(k + 1, int(growth * k)))


def level_at(problem: Problem, rng: np.random.Generator, k: int, structure: Structure) -> Fit:
    """One level, of any size."""
    return _level(problem, _Seeds(problem.rows, rng).first(k), structure)


def _level(problem: Problem, centres: ndarray, structure: Structure | None = None) -> Fit:
    k, d = centres.shape
    rows = problem.rows.with_background(NOTHING)
    variances = np.full(d, 1e-20)

    def cells(centres: ndarray) -> Gaussians:
        """So narrow that an E-step is the assignment step of k-means."""
        return Gaussians(np.ones(k), centres, tie(variances, k), DIAGONAL)

    stride = len(rows) // max(_LLOYD_ROWS, _LLOYD_ROWS_EACH * k)
    some = rows.every(stride) if stride > 1 and k < _SORTED_FROM else rows
    for _ in range(_LLOYD_STEPS if k > 1 else 0):
        centres = some.moments(cells(centres), DIAGONAL).means
    moments = rows.moments(cells(centres), problem.freest_form(k))
    moments = replace(moments, likelihoods=np.zeros(2))  # those of such narrow cells would swamp all else
    return problem.em(moments, structure or problem.ranked(moments)[0][1], _EM_STEPS)
