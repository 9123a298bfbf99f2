"""Components that describe no group: clutter, the shared tails of groups, and small clumps far from all."""

import math

import numpy as np
import torch
from numpy import ndarray

from ..data.arrays import to_numpy
from ..data.quantiles import running_sum
from ..em.gaussians import Gaussians
from ..em.rows import Rows
from .tree import Tree

_FAR_WIDER = 0.55  # in log-width, which is three times the variance
_WIDE = 0.8  # in log-width, over the average component


def clutter(mixture: Gaussians, rows: Rows, own_parameters: int) -> ndarray:
    """The faintest components, if one uniform density over the rows' box would serve as well, (K,).

    Fresh rows are to decide, so each component is charged what it has gained by chance, as in AIC. The uniform density
    is far worse for the tails of a group, and for a wide group. If it suits most of the rows, they are a plateau,
    and if no component is wide, only the columns are flat.
    """
    near = rows.log_density(mixture) > rows.extras[2] + 1  # outliers would stretch the box
    rows = rows[(near | ~near.any()).nonzero()[:, 0]]
    (density, shares), order = rows.posterior(mixture), mixture.log_heights.argsort()
    narrowest = rows.tensor(np.sqrt(12 * mixture.variances.min(0)))  # a column may be constant but for the outliers
    log_volume = (rows.columns.amax(1) - rows.columns.amin(1)).maximum(narrowest).log().sum()
    weights = mixture.normalised().weights[order].cumsum()
    kept = (1 - running_sum(shares[rows.tensor(order)], 0)).clamp_(min=0).log_()
    gains = kept.logaddexp(rows.tensor(np.log(weights))[:, None] - log_volume - density) @ rows.weights
    gains *= rows.weights.sum() / (rows.weights @ rows.extras[1])
    count = np.r_[0, to_numpy(gains) + own_parameters * np.arange(1, len(order) + 1)].argmax()
    faint = order.argsort() < count * (weights[count - 1] < 0.5)
    return faint & (_excess_widths(mixture)[faint] > _FAR_WIDER).any()


def vast(mixture: Gaussians, clusters: ndarray) -> ndarray:
    """Whether each component is far wider than the average one, and than one of another cluster that it covers, (K,).

    So are shared tails. In many columns nearly any component covers the mean of a very tight one.
    """
    if not (wide := (log_widths := _excess_widths(mixture)) > _FAR_WIDER).any():
        return wide
    covered = (_distances(mixture) < mixture.dim + 1) & (log_widths[:, None] > log_widths + _FAR_WIDER)
    return wide & (covered & (clusters[:, None] != clusters)).any(1)


def tails(mixture: Gaussians, tree: Tree) -> ndarray:
    """The backgrounds that are far wider than the rest, (K,)."""
    return tree.backgrounds & (_excess_widths(mixture) > _WIDE)


def clumps(mixture: Gaussians, tree: Tree, least_share: float) -> ndarray:
    """The components of groups under this share, also where a background has tied one to a cluster, (K,)."""
    small, light = tree.small(mixture.weights, least_share), mixture.weights < least_share
    if not light.any():
        return small
    near = _distances(mixture) < (math.sqrt(mixture.dim) + 3) ** 2
    near &= (_excess_widths(mixture) < _WIDE)[:, None]
    return small | (light & (mixture.weights @ (near | np.eye(len(near), dtype=bool)) < least_share) & near.diagonal())


def _distances(mixture: Gaussians) -> ndarray:
    """(K, K): [j, i] is the squared distance of mean i as component j sees it."""
    means = torch.from_numpy(mixture.means.copy())
    return mixture.form.distances(means.T, means[..., None], torch.from_numpy(mixture.factors)).numpy()


def _excess_widths(mixture: Gaussians) -> ndarray:
    """Each component's log-width, less the average one's, (K,)."""
    log_widths = np.broadcast_to(-mixture.log_peaks / mixture.dim, len(mixture))
    return log_widths - np.average(log_widths, weights=mixture.weights)
