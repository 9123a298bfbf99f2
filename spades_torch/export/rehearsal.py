"""Rehearse scikit-learn's M-step on draws from a fit, to learn which of its settings would keep most of the density.

A `blended` or `low_rank` fit has components with too few rows for a free covariance. scikit-learn can only tie them,
drop their correlations, or add `reg_covar` to each.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..em.gaussians import Gaussians

_COMPONENTS = 8  # that stand for all
_ROWS_A_COLUMN = 100  # with so many, a covariance is as good as known
_LEVELS = 40  # of reg_covar


class Setting(NamedTuple):
    loss: float  # in nats a row, against the density that the rows were drawn from
    covariance_type: str
    reg_covar: float


def settings(mixture: Gaussians, n: float, least: float) -> list[Setting]:
    """The best `reg_covar` from `least` up for each structure, if EM is given n rows."""
    rng, most = np.random.default_rng(0), _ROWS_A_COLUMN * mixture.dim
    levels = np.geomspace(least, max(least, mixture.variances.max()), _LEVELS)[:, None]
    order = mixture.weights.argsort()  # so that a tiny component does not by chance stand for many rows
    chosen = order[np.searchsorted(mixture.weights[order].cumsum(), (np.arange(_COMPONENTS) + 0.5) / _COMPONENTS)]
    labels = rng.choice(len(mixture), int(np.clip(n - len(mixture), 1, most)), p=mixture.normalised().weights)
    pooled = _axes(mixture.deviations(labels, rng))

    losses = {kind: np.zeros(_LEVELS) for kind in ("full", "tied", "diag", "spherical")}
    for k, times in zip(*np.unique(chosen, return_counts=True)):
        size = int(np.clip(n * mixture.weights[k], 1, most))
        rows, truth = mixture.deviations(np.full(size, k), rng), mixture[[k]].matrices[0]
        rows -= rows.mean(0)
        plain, ideal = np.eye(mixture.dim), mixture.dim + np.linalg.slogdet(truth)[1]
        estimates = _axes(rows), pooled, (rows.var(0), plain), (np.full(mixture.dim, rows.var(0).mean()), plain)
        for loss, (variances, axes) in zip(losses.values(), estimates):
            squares = (truth @ axes * axes).sum(0) * (1 + 1 / size)  # the mean is estimated too
            deviance = (np.log(variances + levels) + squares / (variances + levels)).sum(1)
            loss += (deviance - ideal) / 2 * times / _COMPONENTS
    return [Setting(float(loss.min()), kind, float(levels[loss.argmin(), 0])) for kind, loss in losses.items()]


def _axes(rows: ndarray) -> tuple[ndarray, ndarray]:
    variances, axes = np.linalg.eigh(rows.T @ rows / len(rows))
    return variances.clip(0), axes
