"""EM on rows that are held in memory."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from .criterion import Criterion
from .forms import Estimable, freest
from .gaussians import Gaussians
from .rows import Moments, Rows
from .structures import STRUCTURES, Limits, Structure

LEAST_ROWS = 2.0  # a component that holds no more rows than this is dropped
# With more `doubt` than this, components tile a shape that is not Gaussian, or groups that have no dip between them.
# There another move always helps a little, and changes no cluster.
_TILED = 0.16
# Most searches of Gaussian data end within this many EM steps, and this many multiply-adds take under a second.
_ENOUGH_STEPS, _ENOUGH_WORK = 80, 2e9
_TILES_PER_ROW = 5e-5  # tiles creep for thousands of steps, to no effect; a twentieth of scikit-learn's tolerance
_MOST_STEPS = 2000
_TOLERANCE, _TOLERANCE_PER_ROW = 1e-3, 2e-7  # nats: far below any gap in the criterion that matters
_FEW_VALUES = 30_000  # rows × columns; with fewer, a search costs next to nothing
_PLENTY = 6  # rows for each parameter
FEW_COLUMNS = 4  # in so few, a covariance is cheap however few the rows
FEW = 8  # components; so few may all be real however they overlap, and are cheap to get right


@dataclass(frozen=True, eq=False)
class Fit:
    mixture: Gaussians
    structure: Structure
    moments: Moments  # of the E-step at `mixture`
    score: float
    converged: bool

    def __len__(self) -> int:
        return len(self.mixture)

    @property
    def doubt(self) -> float:
        """The mean of −log of each row's largest responsibility: 0 if no components overlap."""
        whole, likeliest = self.moments.likelihoods
        return float((whole - likeliest) / self.moments.counts.sum())

    @property
    def is_tiled(self) -> bool:
        return self.doubt > _TILED and len(self) > FEW

    def __lt__(self, other: "Fit") -> bool:
        return self.score < other.score


class Problem:
    """The rows, the structures that may be used, and a record of the best score of each K and structure."""

    def __init__(self, rows: Rows, limits: Limits, structures: list[Structure], criterion: Criterion) -> None:
        self.rows, self.limits, self.structures, self.criterion = rows, limits, structures, criterion
        self.dim = len(limits.floor)
        self.inflation = float(rows.weights @ rows.extras[1] / rows.weights.sum())
        self.evidence = float(rows.weights.sum()) / self.inflation
        self.sampled = self.inflation > 1.001  # whether the data have more rows than these
        self.is_cheap = rows.columns.numel() < _FEW_VALUES
        self.keep_all = False  # set once K is fixed
        self.steps = self.work = 0  # of EM, so far
        self.record: dict[tuple[int, str], Fit] = {}
        self.rivals: dict[tuple[int, str], float] = {}  # scores that were found without EM

    @property
    def candidates(self) -> list[tuple[int, str, float]]:
        """K, the structure's name and the score of all that were scored, best first."""
        scores = {key: fit.score for key, fit in self.record.items()} | self.rivals
        return sorted(((*key, score) for key, score in scores.items()), key=lambda candidate: candidate[2])

    @property
    def affordable(self) -> int:
        """The most components for which there are plenty of rows for a matrix each. A blend is then the same."""
        each = _PLENTY * STRUCTURES["full"].own_parameters(self.dim)
        return len(self.rows) if self.dim <= FEW_COLUMNS else int(self.criterion.n / each)

    def affords(self, mixture: Gaussians) -> bool:
        """Whether there are so few components, and none has fewer rows than a full one has parameters."""
        least = STRUCTURES["full"].own_parameters(self.dim) * (self.dim > FEW_COLUMNS)
        return len(mixture) <= self.affordable and mixture.weights.min() * self.criterion.n >= least

    def is_rough(self, fit: Fit) -> bool:
        """Whether small gains no longer matter: the fit is tiled, or has taken longer than Gaussians would."""
        return fit.is_tiled or (self.is_spent and len(fit) > FEW)

    @property
    def is_spent(self) -> bool:
        return self.steps > _ENOUGH_STEPS and self.work > _ENOUGH_WORK

    def count_as_searched(self) -> None:
        """Another search has placed the components, so only a small problem gets a long polish too."""
        self.steps += _ENOUGH_STEPS

    def allowed(self, k: int) -> list[Structure]:
        return [s for s in self.structures if s.supported(k, self.dim, self.evidence)] or self.structures

    def freest_form(self, k: int) -> Estimable:
        """The form of moments from which any allowed structure can take an M-step."""
        return freest(*(structure.form for structure in self.allowed(k)))

    def moments(self, mixture: Gaussians) -> Moments:
        return self.rows.moments(mixture, self.freest_form(len(mixture)))

    def of_labels(self, rows: Rows, labels: Tensor, steps: int) -> Fit:
        """A few EM steps from a partition of these rows, which have no gaps, with the structure that suits it best."""
        names, labels = labels.unique(return_inverse=True)
        moments = rows.grouped(labels, len(names), self.freest_form(len(names)))
        return self.em(moments, self.ranked(moments)[0][1], steps)

    def em(self, moments: Moments, structure: Structure, steps: int, tolerance: float = 0.1) -> Fit:
        """Alternate M- and E-steps until one gains less than `tolerance` nats."""
        last = -math.inf
        for _ in range(steps):
            held = self._held(moments)
            mixture = structure.maximise(held, self.limits)
            self.steps, self.work = self.steps + 1, self.work + len(self.rows) * mixture.covariances.size
            last = last if held is moments else -math.inf
            moments = self.rows.moments(mixture, structure.form)
            converged = moments.likelihoods[0] - last < tolerance * self.inflation
            if converged and self._held(moments) is moments:
                break
            last = moments.likelihoods[0]
        fit = Fit(mixture, structure, moments, self.criterion.score(moments, structure), bool(converged))
        if self._held(moments) is not moments:
            return self.em(moments, structure, 1)
        key = (len(fit), structure.name)
        if key not in self.record or fit < self.record[key]:
            self.record[key] = fit
        return fit

    def converge(self, fit: Fit) -> Fit:
        per_row = _TOLERANCE_PER_ROW
        if self.is_rough(fit) and not self.keep_all:
            per_row = _TILES_PER_ROW * (self.dim if self.is_spent else 1)
        return self.em(fit.moments, fit.structure, _MOST_STEPS, max(_TOLERANCE, per_row * self.evidence))

    def start(self, mixture: Gaussians, structure: Structure, steps: int, tolerance: float = 0.1) -> Fit:
        """EM from any mixture."""
        return self.em(self.rows.moments(mixture, structure.form), structure, steps, tolerance)

    def ranked(self, moments: Moments) -> list[tuple[float, Structure]]:
        structures, moments = self.allowed(len(moments.counts)), self._held(moments)
        if len(structures) == 1:
            return [(0.0, structures[0])]
        return ranked(moments, structures, self.limits, self.criterion)

    def quick(self, mixture: Gaussians, steps: int) -> Fit:
        """A few EM steps from any mixture, with the structure that suits it best."""
        moments = self.moments(mixture)
        return self.em(moments, self.ranked(moments)[0][1], steps)

    def _held(self, moments: Moments) -> Moments:
        keep = moments.evidence > LEAST_ROWS
        if self.keep_all or keep.all() or len(keep) == 1:
            return moments
        keep[moments.counts.argmax()] = True
        return moments[np.flatnonzero(keep)]


def pays_for_a_matrix(n: float, d: int) -> bool:
    """Whether there are two rows for each entry of a covariance."""
    return d <= FEW_COLUMNS or n >= d * (d + 1)


def ranked(
    moments: Moments, structures: list[Structure], limits: Limits, criterion: Criterion
) -> list[tuple[float, Structure]]:
    """Best first, by their criterion with the responsibilities held as they are.

    These scores need no pass over the rows, and lack what the labels cost.
    """
    scores = []
    for structure in structures:
        mixture = structure.maximise(moments, limits)
        spread = structure.form.trace(mixture.factors, moments.scatter_in(structure.form))
        misfit = spread - 2 * (moments.counts * mixture.log_peaks).sum()
        penalty = criterion.score(moments, structure) - criterion.misfit(moments.likelihoods)
        scores.append((float(misfit + penalty), structure))
    return sorted(scores, key=lambda pair: pair[0])
