"""Seed scikit-learn's EM."""

from typing import Any

import numpy as np
from sklearn.mixture import GaussianMixture

from ..em.forms import DENSE
from ..mixture.model import Model
from .distribution import plain_structure


def to_sklearn(model: Model, **options: Any) -> GaussianMixture:
    """All three starting values are given, because with any fewer scikit-learn mixes in its own k-means start.

    It has no tied spherical structure, so that one starts as `spherical`. Its structures other than `full` subtract
    squared means from mean squares, which fails when a mean is a thousand widths from zero; those start as `full`.
    """
    mixture = model.mixture
    cancels = (mixture.means**2 > 1e6 * mixture.variances).any() and mixture.dim <= 100
    kind = options.pop("covariance_type", "full" if cancels else plain_structure(model))
    if kind in ("full", "tied"):
        precisions = mixture.matrices
        if kind == "tied" and not mixture.tied:
            precisions = np.tensordot(mixture.weights, precisions, 1)[None]
        white = np.linalg.inv(np.linalg.cholesky(precisions[:1] if kind == "tied" else precisions))
        precisions = white.transpose(0, 2, 1) @ white
        precisions = ((precisions + precisions.transpose(0, 2, 1)) / 2)[0 if kind == "tied" else slice(None)]
    else:
        precisions = 1 / (mixture.variances if kind == "diag" else mixture.variances.mean(1))
    # reg_covar is absolute. It has to be small beside the narrowest column and, if columns are collinear, large
    # enough beside the widest to keep a singular estimate positive definite.
    variances, singular = mixture.variances, _flat_variances(model)
    defaults = {"reg_covar": float(max(1e-6 * variances.min(), 1e-10 * singular)), "random_state": 0}
    return GaussianMixture(
        len(mixture),
        covariance_type=kind,
        weights_init=mixture.weights / mixture.weights.sum(),
        means_init=mixture.means.copy(),
        precisions_init=precisions,
        **{**defaults, "init_params": "random_from_data", **options},
    )


def _flat_variances(model: Model) -> float:
    """The largest variance of a column that the earlier ones all but determine, or 0."""
    mixture = model.mixture
    if mixture.form is not DENSE:
        return 0.0
    unexplained = 1 / (mixture.factors.diagonal(axis1=1, axis2=2) ** 2 * mixture.variances)
    return float((mixture.variances * (unexplained < 1e-4)).max())
