"""Ways to make two components of one."""

from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray
from torch.nn.functional import normalize

from ..data.arrays import to_numpy
from ..em.gaps import expected
from ..em.gaussians import Gaussians, join
from ..em.problem import LEAST_ROWS
from .axes import Clouds, split_axes, turned_apart
from .patches import Patches
from .trials import Move, Trials

_CUTS = (_EVEN := (0.5, 0.8)), (0.15, 1.7), _EVEN  # along each of the `split_axes`: a half's weight, and its shift
_NARROWEST = 1e-3  # of a parent's variance, for a start
_HEAT_STEPS = 4  # enough to tell which start is the best
_FINAL_STEPS = 16
_OUTLYING = 200  # the rows of a component among which a satellite is sought
_OWN_ROW = 0.3  # the least responsibility of such a row, which keeps out those of the neighbours


def splits(trials: Trials) -> list[Move]:
    """For each component with enough rows, the best of three cuts by place, one by scale and one by orientation."""
    if not len(which := np.flatnonzero(trials.fit.moments.evidence > 2 * LEAST_ROWS)):
        return []
    mixture, tied = trials.fit.mixture, trials.fit.structure.tied
    patches, parents = trials.patches(which[:, None]), mixture[which]
    filled = replace(patches, rows=expected(patches.rows, patches.edges, parents))
    clouds = Clouds(filled, parents)
    starts = [_halves(parents, axes, *cut) for axes, cut in zip(split_axes(clouds, parents, tied), _CUTS)]
    if parents.form.correlated and not tied and parents.dim > 1:
        starts.append(_concentric(parents, turned_apart(clouds)))
    if trials.problem.sampled:
        starts.append(_satellites(filled, parents))
    if not tied:
        # In many columns a slight change of width parts the rows.
        starts.append(_concentric(parents, np.expm1(-2 / np.sqrt(parents.dim)) * parents.covariances))
    own = np.arange(len(which))
    heats = trials.run(patches, np.tile(own, len(starts)), join(starts), _HEAT_STEPS)
    best = heats.changes.reshape(len(starts), -1).argmin(0) * len(which) + own
    finalists = heats.components[(2 * best[:, None] + np.arange(2)).ravel()]
    return trials.run(patches, own, finalists, _FINAL_STEPS).moves(which[:, None])


def _halves(parents: Gaussians, axes: ndarray, share: float, shift: float) -> Gaussians:
    """Each parent as two components along its axis, with about the same mean and covariance together."""
    shifts = np.array([shift, -shift * share / (1 - share)])
    means = parents.means[:, None] + shifts[:, None] * axes[:, None]
    along = parents.estimable.spread_along(parents.covariances, parents.factors, axes)
    covariances = parents.covariances + shifts.prod() * along
    weights = np.outer(parents.weights, [share, 1 - share]).ravel()
    return Gaussians(weights, means.reshape(-1, parents.dim), covariances.repeat(2, 0), parents.form)


def _satellites(patches: Patches, parents: Gaussians) -> Gaussians:
    """Each parent with a small component where its outlying rows bunch.

    A sample of large data can hold a component far too light to tilt its neighbour's moments, which the cuts follow.
    """
    found, d = [], parents.dim
    same_way = 0.5 + 0.4 / d  # a cosine that chance directions seldom reach
    means, factors = (
        patches.rows.tensor(parents.means),
        patches.rows.tensor(parents.factors).expand(len(parents), -1, -1),
    )
    for span, centre, factor in zip(map(slice, patches.edges, patches.edges[1:]), means, factors):
        columns, weights = patches.rows.columns[:, span], patches.rows.weights[span] * patches.shares[span]
        white = parents.form.whiten(factor, columns - centre[:, None])
        distances = white.square().sum(0) * (patches.shares[span] > _OWN_ROW)
        far = distances.topk(min(len(distances), _OUTLYING)).indices
        directions = normalize(white[:, far], dim=0)
        alike = (directions.T @ directions > same_way) * weights[far]
        bunch = alike[alike.sum(1).argmax()]
        share, mean = bunch.sum() / weights.sum(), columns[:, far] @ bunch / bunch.sum()
        found.append(torch.cat([share[None], mean]).nan_to_num())
    table = to_numpy(torch.stack(found))
    shares = np.clip(table[:, :1], 1e-9, 0.5)
    both_weights = (parents.weights[:, None] * np.c_[shares, 1 - shares]).ravel()
    both_means = np.stack([table[:, 1:], parents.means], 1).reshape(-1, d)
    return Gaussians(both_weights, both_means, parents.covariances.repeat(2, 0), parents.form)


def _concentric(parents: Gaussians, difference: ndarray) -> Gaussians:
    """Each parent as two halves with its mean, and with its covariance plus and minus this."""
    covariances = np.concatenate(np.stack([parents.covariances + difference, parents.covariances - difference], 1))
    covariances = parents.estimable.above(covariances, _NARROWEST * parents.variances.min(0))
    return Gaussians(parents.weights.repeat(2) / 2, parents.means.repeat(2, 0), covariances, parents.form)
