"""The matrix that all components share. It is itself a blend, of their pooled scatter and a diagonal."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..data.arrays import to_numpy
from ..em.forms.blended import Shared
from ..em.forms.spikes import Spikes, like
from .members import Members
from .points import Points
from .scatters import LEAST_FREEDOM, Scatters, eigen
from .spectra import Blend, Spectra

_FIRST_ROUNDS = 2  # the second has the scales that the first suggests
_ROUNDING = 1e-12  # of the mean variance; this much more lets a singular scatter be factored
_FLAT = 4  # times the median eigenvalue; with no larger one, thin directions may be all there is
_LEAST_UNIQUE = 1e-9  # of a column's variance; a collinear column has none, and float64 could not factor the result


class Pooled(NamedTuple):
    shared: Shared
    price: float  # of its correlations: what −2 log L on the same rows lacks of their evidence
    flattery: float = 1.0  # the squared distances of new rows, over those of the rows that it was pooled from


def first_pool(points: Points, members: Members) -> Pooled:
    """From the members' deviations, without each component's volume."""
    shared, parts, freedom = Shared.diagonal(points.variances), [], 0.0
    for _, rows, shares in members.batches(len(points.floor)):
        mass, white = shares * points.evidence[rows], points.white(shared)[rows]
        white -= mass[:, None] @ white / mass.sum(1)[:, None, None]
        white *= mass.sqrt()[..., None]
        degrees = (mass.sum(1) - 1).clamp(min=LEAST_FREEDOM)
        volumes = white.square().mean(2).sum(1) / degrees
        parts.append(white.div_(volumes.clamp(min=_LEAST_UNIQUE).sqrt()[:, None, None])[mass > 0])
        freedom += float(degrees.sum())
    roots = shared.colour(_fewer(parts, len(points.floor)))
    for _ in range(_FIRST_ROUNDS):
        shared = (found := _blended(roots, freedom, shared, points.floor)).shared
    return found


def pool(scatters: Scatters, blend: Blend, shared: Shared, floor: ndarray) -> Pooled:
    """A better shared matrix, from scatters that were whitened by this one."""
    spectra, parts = scatters.spectra, []
    lengths = np.sqrt(spectra.steadied(blend))
    for batch in scatters.batches:
        own = like(batch.directions, lengths[batch.components, : batch.directions.shape[1]])
        parts.append((batch.directions * own[..., None])[own > 0])
    return _blended(shared.colour(_fewer(parts, spectra.d)), float(spectra.freedom.sum()), shared, floor)


def _fewer(parts: list[Tensor], d: int) -> Tensor:
    """At most d rows with the scatter of all these, and at least one."""
    if sum(map(len, parts)) < d:
        return torch.cat([*parts, parts[0].new_zeros(1, d)])
    scatter = sum((part.T @ part for part in parts[1:]), parts[0].T @ parts[0])
    ridge = scatter.diagonal().mean() * _ROUNDING + 1e-300
    return torch.linalg.cholesky(scatter + ridge * torch.eye(d, dtype=scatter.dtype, device=scatter.device)).T


def _with_the_floor(roots: Tensor, least: ndarray) -> Tensor:
    """With made-up rows that raise each column's sum of squares to `least`, (d,).

    Each component is raised to the floor. If the shared matrix were not, none could resemble it.
    """
    lacking = least - to_numpy(roots.square().sum(0))
    low = np.flatnonzero(lacking > 0)
    made_up = np.zeros((len(low), len(least)))
    made_up[np.arange(len(low)), low] = np.sqrt(lacking[low])
    return torch.cat([roots, like(roots, made_up)])


def _blended(roots: Tensor, freedom: float, last: Shared, floor: ndarray) -> Pooled:
    roots = _with_the_floor(roots, freedom * floor)
    # As in factor analysis, a column's scale is the part of it that the others leave unexplained.
    unique = np.maximum(1 / (last.diagonal_of(1) * last.diagonal_of(-1)), _LEAST_UNIQUE)
    scale = np.sqrt(to_numpy(roots.square().sum(0)) / freedom * unique)

    d, (values, directions) = len(scale), eigen(roots / like(roots, scale))
    assert directions is not None
    spectra = Spectra(to_numpy(values)[None], np.array([freedom]), d)
    blend = spectra.best_blend()
    estimate = spectra.estimate(blend)
    level, rank = estimate.levels[0], estimate.ranks[0]
    spikes = Spikes(estimate.levels, estimate.ranks, estimate.variances[0, :rank], to_numpy(directions[:rank]))

    along = (spectra.values[0, :rank] / spikes.variances).sum()
    volume = (along + spectra.values[0, rank:].sum() / level) / freedom / d  # as the components will choose it
    misfit = freedom * (d * math.log(2 * math.pi * math.e * volume) + spikes.log_determinants[0])
    price = max(0.0, float(spectra.misfits(blend)[0] - misfit))

    # Sherman and Morrison's formula, at a row's mean leverage. That is never more than if the prior had no weight.
    leverage = min(along / estimate.rows[0] / freedom, d / (d + freedom))
    found = Pooled(Shared(scale, spikes), price, float(1 / (1 - leverage)))
    if freedom > d and spectra.values[0, 0] < _FLAT * np.median(spectra.values):
        return _with_thin_axes(roots, freedom, misfit + price + 2 * freedom * np.log(scale).sum()) or found
    return found


def _with_thin_axes(roots: Tensor, freedom: float, to_beat: float) -> Pooled | None:
    """Uncorrelated columns but for a few thin directions, if that has the better score.

    So are the groups of whitened rows: thin along their gaps. A blend would pay for a whole matrix to show that.
    """
    scale, d = roots.norm(dim=0) / math.sqrt(freedom), roots.shape[1]
    values, directions = eigen(roots / scale / math.sqrt(freedom))
    variances, widths = to_numpy(values).clip(_LEAST_UNIQUE), to_numpy(scale)
    thin = variances < (1 - math.sqrt(d / freedom)) ** 2 / 2  # half of Marchenko and Pastur's lower edge
    variances[~thin], price = variances[~thin].mean(), float(thin.sum() * d * math.log(freedom))
    if not thin.any() or freedom * np.log(2 * math.pi * math.e * variances * widths**2).sum() + price >= to_beat:
        return None
    assert directions is not None
    spikes = Spikes(variances[-1:], np.array([d - 1]), variances[:-1], to_numpy(directions[:-1]))
    return Pooled(Shared(widths, spikes), price)
