"""Seed scikit-learn's EM."""

from typing import Any

import numpy as np
from sklearn.mixture import GaussianMixture

from ..mixture.model import Model
from .distribution import plain_structure
from .hazards import flat_variances, offset
from .warped import WarpedPipeline


def to_sklearn(model: Model, **options: Any) -> GaussianMixture | WarpedPipeline:
    mixture = _seeded(model, **options)
    return WarpedPipeline.of(model.warp, mixture) if model.warp else mixture


def _seeded(model: Model, **options: Any) -> GaussianMixture:
    """All three starting values are given, because with any fewer scikit-learn mixes in its own k-means start.

    It has no tied spherical structure, so that one starts as `spherical`. Its structures other than `full` subtract
    squared means from mean squares, which fails when a mean is a thousand widths from zero; those start as `full`.
    """
    mixture = model.mixture
    cancels = offset(mixture) > 1000 and mixture.dim <= 100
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
    variances, singular = mixture.variances, flat_variances(mixture)
    defaults = {"reg_covar": float(max(1e-6 * variances.min(), 1e-10 * singular)), "random_state": 0}
    return GaussianMixture(
        len(mixture),
        covariance_type=kind,
        weights_init=mixture.weights / mixture.weights.sum(),
        means_init=mixture.means.copy(),
        precisions_init=precisions,
        **{**defaults, "init_params": "random_from_data", **options},
    )
