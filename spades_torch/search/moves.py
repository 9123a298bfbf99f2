"""Where to try fewer components, and where a new one is missing: merges and births."""

import numpy as np
import torch
from numpy import ndarray

from ..data.arrays import to_numpy
from ..em.forms import DIAGONAL
from ..em.gaussians import Gaussians
from ..em.problem import LEAST_ROWS
from ..em.rows import Rows
from ..em.structures import typical_variances
from .trials import Move, Trials

_TOUCHING = 0.01  # the share of its rows that a component must share with a neighbour for a merge to stand a chance
_FEW_ROWS_PER_COLUMN = 10  # a component with fewer may not pay its way, so it is tried even if it touches no other
_STEPS = 3  # one Gaussian on two components' rows is right almost at once


def merges(trials: Trials) -> list[Move]:
    """Each component with its closest neighbour as one."""
    mixture, k = trials.fit.mixture, len(trials.fit)
    if k < 2:
        return []
    overlap = trials.overlap / trials.fit.moments.counts[:, None]
    own, gaps = np.arange(k), _gaps(mixture)
    first = np.lexsort((gaps, -overlap))[:, 0]
    small = trials.fit.moments.evidence < _FEW_ROWS_PER_COLUMN * (mixture.dim + 2)
    tried = (overlap[own, first] > _TOUCHING) | small | trials.problem.keep_all
    tried[np.lexsort((gaps[own, first], -overlap[own, first]))[0]] = True  # so that K − 1 always has a score
    pairs = np.unique(np.sort(np.c_[own, first][tried], 1), axis=0)
    return trials.run(trials.patches(pairs), np.arange(len(pairs)), mixture.pooled(pairs), _STEPS).moves(pairs)


def _gaps(mixture: Gaussians) -> ndarray:
    """Squared distances between the means, in widths, (K, K). They rank neighbours that share no rows."""
    means, variances = mixture.means, mixture.variances
    gaps = np.stack([((means - m) ** 2 / (variances + v)).sum(1) for m, v in zip(means, variances)])
    np.fill_diagonal(gaps, np.inf)
    return gaps


def births(trials: Trials) -> list[Move]:
    """New components for rows that none explains, and for a row that repeats far more than the density allows."""
    return [Move(0.0, (), born) for born in (*_for_lost_rows(trials), *_for_a_repeated_row(trials))]


def _for_lost_rows(trials: Trials) -> list[Gaussians]:
    """One component over all the rows that count as outliers, and a narrow one on the most central of them."""
    rows = trials.rows
    lost = rows[(trials.density < rows.extras[2] + 1).nonzero()[:, 0]]
    if float((lost.weights / lost.extras[1]).sum()) <= LEAST_ROWS:
        return []
    middle = lost.columns.nanquantile(0.5, 1, keepdim=True, interpolation="lower").nan_to_num()
    lost = Rows(torch.where(lost.columns.isnan(), middle, lost.columns), lost.extras, 0)
    weight = float(lost.weights.sum())
    share = weight / float(rows.weights.sum())
    mean = lost.columns @ lost.weights / weight
    spread = to_numpy((lost.columns - mean[:, None]).square() @ lost.weights) / weight
    typical = typical_variances(trials.fit.moments, trials.problem.limits)
    central = (lost.columns - middle).abs().sum(0).argmin()
    return [single(share, to_numpy(mean), spread + typical), single(share, to_numpy(lost.columns[:, central]), typical)]


def _for_a_repeated_row(trials: Trials) -> list[Gaussians]:
    rows, floor = trials.rows, trials.problem.limits.floor
    evidence, shares = rows.weights / rows.extras[1], rows.weights / rows.weights.sum()
    log_spike = shares.log() - float(np.log(2 * np.pi * floor).sum() / 2)
    gains = evidence * (log_spike - trials.density - 1)
    gain, heavy = (gains * (evidence > 2 * LEAST_ROWS) * ~rows.columns.isnan().any(0)).max(0)
    if gain <= trials.problem.criterion.cost:
        return []
    return [single(float(shares[heavy]), to_numpy(rows.columns[:, heavy]), floor)]


def single(weight: float, mean: ndarray, variances: ndarray) -> Gaussians:
    return Gaussians(np.array([weight]), mean[None], variances[None], DIAGONAL)
