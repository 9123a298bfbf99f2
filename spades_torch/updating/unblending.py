"""Recover the rows' own covariances from a blend's. An update would else shrink them twice."""

import math
from dataclasses import replace

import numpy as np
from numpy import ndarray
from scipy.optimize import bisect

from ..blending.scatters import LEAST_FREEDOM
from ..blending.spectra import LEAST_PRIOR, MOST_PRIOR, Spectra
from ..em.forms import Blended
from ..em.forms.spikes import Spikes
from ..em.gaussians import Gaussians

_FEW_DIRECTIONS = 0.5  # of those that the rows could show. A blend with fewer has only shed noise, or is tied.
_CLOSE = 0.1  # in log ν; the search for a prior takes longer steps
_LEAST_LEFT = 1e-9  # of a variance, so that its logarithm stays finite


def unblended(mixture: Gaussians, counts: ndarray) -> Gaussians:
    """With covariances that `Spectra.estimate` would turn into these, if they came from so many rows, (K,)."""
    if not isinstance(form := mixture.form, Blended):
        return mixture
    shared, own = form.stored[0], form.own[mixture.covariances.ravel()]
    freedom = np.maximum(counts - 1, LEAST_FREEDOM)
    if _holds_its_rows(own, freedom):
        own = _spreads(own.times(1 / (1 + 1 / np.maximum(counts, 1))), freedom)  # without the doubt about the means
    elif _holds_its_rows(shared, total := freedom.sum(keepdims=True)):
        shared = _spreads(shared, total)
    else:
        return mixture
    raw = Blended(form.scale, shared, own, form.constants)
    return Gaussians(mixture.weights, mixture.means, raw.covariances, raw)


def _holds_its_rows(spikes: Spikes, freedom: ndarray) -> bool:
    return spikes.ranks.sum() > _FEW_DIRECTIONS * np.minimum(freedom, spikes.directions.shape[1] - 1).sum()


def _spreads(spikes: Spikes, freedom: ndarray) -> Spikes:
    """The covariances of the rows behind these estimates."""
    d = spikes.directions.shape[1]
    kept, variances = np.arange(d) < spikes.ranks[:, None], spikes.levels[:, None].repeat(d, 1)
    variances[kept] = spikes.variances
    spreads = _scatters(variances, freedom, _prior_rows(variances, freedom)) / (freedom + 1)[:, None]
    return replace(spikes, levels=spreads[:, -1], variances=spreads[kept])


def _prior_rows(variances: ndarray, freedom: ndarray) -> float:
    """The ν that gives scatters for which it is the best. A smaller one leaves them too alike, and so asks for more."""
    d = variances.shape[1]

    def lack(log_rows: float) -> float:
        best = Spectra(_scatters(variances, freedom, math.exp(log_rows)), freedom, d).best_blend()
        return math.log(best.rows) - log_rows

    return math.exp(bisect(lack, math.log(LEAST_PRIOR * d) - _CLOSE, math.log(MOST_PRIOR * d) + _CLOSE, xtol=_CLOSE))


def _scatters(variances: ndarray, freedom: ndarray, prior: float) -> ndarray:
    """Their eigenvalues, (K, d). At the likeliest volume, the prior's part is a share of the harmonic mean."""
    before = prior + variances.shape[1] + 1
    parts = before / (before + freedom) / (1 / variances).mean(1)
    return np.maximum(variances - parts[:, None], _LEAST_LEFT * variances) * (prior + freedom)[:, None]
