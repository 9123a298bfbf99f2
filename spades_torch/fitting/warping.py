"""Choose among the bends that would meet the user's wishes, by likelihood with the Jacobian.

A bend is proposed if it makes the clusters of a fit more Gaussian along its column. A search on the proposed scale
then has to beat the search on the earlier one in the criterion.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..clusters.labelling import voted
from ..columns.bends import Asinh, Bend, Circle
from ..columns.warp import Warp
from ..columns.wishes import Values, bends_for, by_column
from ..compiled.gaussian import WIDEST_DENSE
from ..data.progress import ignore
from ..data.sampling import Sample, row_hashes
from ..em.rows import Rows
from ..em.structures import BLENDED
from .exploration import Exploration
from .judging import tree_of
from .preparation import Held
from .settings import Settings
from .state import Findings
from .sweeps import Survey

_MOST_ROWS = 6000  # a bend that so many cannot tell from another makes no difference to a user
_ROUNDS = 3  # clusters that a poor scale has blurred are clear after one or two
_PRICE = 1.5  # of a bend, in parameters: it is the best of several
_FOR_A_COFACTOR = 2.0  # more parameters, so that asinh does not win by chance where it only mimics a logarithm
_SPARE_COMPONENTS = 2  # beyond one for each cluster
_ROWS_TO_ADVISE = 2000
_NEARLY_LOG = 0.25  # a cofactor, in the median size of the values; unlike a logarithm, it takes zeros
_WORTH_A_WORD = 0.1  # nats a row, which a lognormal column with σ = 0.4 gains


class Scored(NamedTuple):
    warp: Warp
    score: float
    mass: Tensor  # (clusters, s): each row's weight in each cluster


def choose_warp(sample: Sample, extremes: ndarray, settings: Settings, names: list[str] | None) -> Warp:
    rows, weights, odds = sample.result()
    options: dict[int, list[Bend | None]] = {}
    for j, wish in by_column(settings.warp, rows.shape[1], names).items():
        bends = bends_for(wish, Values.of(rows, weights, extremes, j, names))
        options[j] = [None, *bends] if wish == "auto" else [*bends]

    warp = _warp({j: bends[0] for j, bends in options.items()})
    if all(len(bends) == 1 for bends in options.values()):
        return warp
    contest = _Contest(
        rows, weights, options, replace(settings, n_samples=None), sample.tally.n / float(weights @ odds)
    )
    return contest.best(warp)


def skewed_column(held: Held, found: Findings) -> int | None:
    """The column whose clusters a logarithm would make most nearly Gaussian, if that could spare components."""
    frame, spare = found.frame, len(found.mixture) - found.tree.n_clusters
    if spare < _SPARE_COMPONENTS or found.structure.name == BLENDED or frame.subspace:
        return None  # in many columns, components follow neighbourhoods and no one column
    rows, weights = (part[:: len(part) // _ROWS_TO_ADVISE + 1] for part in (held.rows, held.weights))
    mass = voted(Rows.of(frame.standardise(rows)), found.mixture, found.tree) * weights / weights.sum()
    gains = np.zeros(rows.shape[1])
    for j in frame.kept[:WIDEST_DENSE]:
        if (size := float(rows[:, j].abs().nanmedian())) > 0:
            bend = Asinh("asinh", _NEARLY_LOG * size)
            gains[j] = (_misfit(rows[:, j], None, mass) - _misfit(rows[:, j], bend, mass)) / 2
    return int(gains.argmax()) if gains.max() > _WORTH_A_WORD else None


def _warp(bends: dict[int, Bend | None]) -> Warp:
    return Warp({j: bend for j, bend in bends.items() if bend})


class _Contest:
    """`worth` is the evidence in a unit of weight."""

    def __init__(
        self, rows: Tensor, weights: Tensor, options: dict[int, list[Bend | None]], settings: Settings, worth: float
    ) -> None:
        chosen = row_hashes(rows, settings.seed + 1).argsort()[:_MOST_ROWS]
        self.rows, self.weights, self.options = rows[chosen], weights[chosen], options
        # A value on a bound or in a pile has no density on any scale, so the ends of each column are left out.
        for j in (j for j, bends in options.items() if len(bends) > 1):
            values = self.rows[:, j]
            present = values[~values.isnan()]
            if len(present.unique()) > 3:
                values.masked_fill_((values == present.min()) | (values == present.max()), torch.nan)
        self.settings = replace(settings, n_components=None, n_clusters=None, max_components=None, warp=None)
        self.cost = math.log(max(2.0, worth * float(self.weights.sum())))

    def best(self, start: Warp) -> Warp:
        best, tried = self._scored(start), [start]
        for _ in range(_ROUNDS):
            fresh = []
            for warp in self._proposals(best):
                if warp not in tried:
                    tried.append(warp)
                    fresh.append(self._scored(warp))
            best = min([best, *fresh], key=lambda scored: scored.score)
            if not any(best is scored for scored in fresh):
                break
        return best.warp

    def _scored(self, warp: Warp) -> Scored:
        sample = Survey(_MOST_ROWS, self.settings.seed)
        sample.update(self.rows, self.weights)
        held = Held.of(sample, self.settings, warp)
        frame, search, fit, _ = Exploration(held, self.settings, False, ignore).run(None)
        prices = sum(self._price(j, bend) for j, bend in warp.bends.items())
        score = fit.score + frame.score_shift(search.problem.criterion) - 2 * held.evidence.n * held.log_jacobian

        tree = tree_of(fit, search.problem.rows, frame, self.settings)
        shares = voted(Rows.of(frame.standardise(warp.forward(self.rows))), fit.mixture, tree)
        return Scored(warp, score + prices, shares * self.weights * (held.evidence.n / self.weights.sum()))

    def _price(self, j: int, bend: Bend | None) -> float:
        if bend is None or None not in self.options[j]:
            return 0.0
        return self.cost * (_PRICE + _FOR_A_COFACTOR * (bend.kind == "asinh"))

    def _proposals(self, scored: Scored) -> list[Warp]:
        """The bends that pay for themselves in their own column; and with those, the ones that nearly do.

        Columns that are correlated gain more together than each does alone.
        """
        strict, lenient = {}, {}
        for j, bends in self.options.items():
            misfits = np.array([_misfit(self.rows[:, j], bend, scored.mass) for bend in bends])
            totals = misfits + [self._price(j, bend) for bend in bends]
            strict[j] = lenient[j] = bends[totals.argmin()]
            if (
                strict[j] is None
                and len(bends) > 1
                and misfits[runner_up := 1 + totals[1:].argmin()] < misfits[0] + self.cost
            ):
                lenient[j] = bends[runner_up]

        # A circle's gain is a cluster made whole, which the clusters of the cut circle cannot show.
        circles = {j: bend for j, bends in self.options.items() for bend in bends if isinstance(bend, Circle)}
        return [_warp(strict), _warp(lenient if any(strict.values()) else strict), _warp(strict | circles)]


def _misfit(values: Tensor, bend: Bend | None, mass: Tensor) -> float:
    """−2 log L of one column, up to a constant, if it is Gaussian in each cluster on this scale."""
    present = ~values.isnan()
    values, mass = values[present], mass[:, present]
    warped, counts = bend.forward(values) if bend else values, mass.sum(1).clamp(min=1e-12)
    gaps = warped - (mass @ warped / counts)[:, None]
    variances = (mass * gaps.square()).sum(1) / counts + 1e-12 * warped.var() + 1e-300
    return float(counts @ variances.log() - (2 * mass.sum(0) @ bend.log_slope(values) if bend else 0))
