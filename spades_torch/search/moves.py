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
from .memory import Memory
from .trials import Move, Trials

_TOUCHING = 0.01  # the share of its rows that a component must share with a neighbour for a merge to stand a chance
_BETWEEN = 0.05  # the same with a second neighbour, for the two of them to take over its rows
_FEW_ROWS_PER_COLUMN = 10  # a component with fewer may not pay its way, so it is tried even if it touches no other
_LEAST_TRIPLES, _TRIPLE_SHARE = 3, 0.15  # of K; a round seldom drops more
_HOPELESS = 7  # in component costs; a merge that loses more could not even be a near miss
_PAIR_STEPS = 3  # one Gaussian on two components' rows is right almost at once
_TRIPLE_STEPS = 10


def merges(trials: Trials, memory: Memory) -> list[Move]:
    """Each component with its closest neighbour as one, and with its two closest as two."""
    mixture, k = trials.fit.mixture, len(trials.fit)
    if k < 2:
        return []
    overlap = trials.overlap / trials.fit.moments.counts[:, None]
    own = np.arange(k)
    first, second = np.lexsort((_gaps(mixture), -overlap)).T[:2]
    small = trials.fit.moments.evidence < _FEW_ROWS_PER_COLUMN * (mixture.dim + 2)
    tried = (overlap[own, first] > _TOUCHING) | small | trials.problem.keep_all
    losses = _least_losses(trials, np.c_[own, first])
    tried &= (losses < _HOPELESS * trials.cost) | trials.problem.keep_all
    tried[losses.argmin()] = True  # so that K − 1 always has a score
    pairs = np.unique(np.sort(np.c_[own, first][tried], 1), axis=0)
    between = own[(overlap[own, second] > _BETWEEN) & (k > 2)]
    # These trials are the dearest. They go to the components that have the fewest rows to call their own.
    unshared = trials.fit.moments.evidence * (1 - overlap.sum(1)) ** 2
    between = between[unshared[between].argsort(kind="stable")[: _LEAST_TRIPLES + int(_TRIPLE_SHARE * k)]]
    triples = np.c_[own, first, second][between]
    moves = memory.moves("merge", pairs, lambda groups: _replace(trials, groups, mixture.pooled(groups), _PAIR_STEPS))
    return moves + memory.moves("share out", triples, lambda groups: _share_out(trials, groups))


def _share_out(trials: Trials, triples: ndarray) -> list[Move]:
    mixture = trials.fit.mixture
    heirs = mixture[triples[:, 1:].ravel()]
    gained = mixture.weights[triples].sum(1) / mixture.weights[triples[:, 1:]].sum(1)
    return _replace(trials, triples, heirs.weighted(heirs.weights * gained.repeat(2)), _TRIPLE_STEPS)


def _least_losses(trials: Trials, pairs: ndarray) -> ndarray:
    """What each merge would add to −2 log L if its two components shared no rows. Sharing only adds to that."""
    mixture, counts = trials.fit.mixture, trials.fit.moments.counts[pairs]
    total, peaks = counts.sum(1), np.broadcast_to(mixture.log_peaks, len(mixture))[pairs]
    apart = (counts * (peaks + np.log(counts / total[:, None]))).sum(1)
    return 2 * (apart - total * mixture.pooled(pairs).log_peaks) / trials.fit.moments.inflation[pairs].max(1)


def _gaps(mixture: Gaussians) -> ndarray:
    """Squared distances between the means, in widths, (K, K). They rank neighbours that share no rows."""
    means, variances = mixture.means, mixture.variances
    gaps = np.stack([((means - m) ** 2 / (variances + v)).sum(1) for m, v in zip(means, variances)])
    np.fill_diagonal(gaps, np.inf)
    return gaps


def _replace(trials: Trials, groups: ndarray, starts: Gaussians, steps: int) -> list[Move]:
    return trials.run(trials.patches(groups), np.arange(len(groups)), starts, steps).moves(groups)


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
