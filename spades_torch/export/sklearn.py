"""Seed scikit-learn's EM."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray
from sklearn.mixture import GaussianMixture

from ..em.forms import DENSE, DIAGONAL
from ..em.gaussians import Gaussians
from ..em.structures import STRUCTURES
from ..mixture.model import Model
from ..notices import HandOverWarning, warn
from .distribution import plain_structure
from .hazards import flat_variances, offset, warn_of_fills
from .rehearsal import settings
from .warped import WarpedPipeline

_FAR, _WIDEST_FULL = 1000, 100  # in widths from zero, and columns
_WIDEST_REHEARSED = 1024  # columns
_NOTABLE = 0.1  # nats a row


def to_sklearn(model: Model, names: list[str] | None, **options: Any) -> GaussianMixture | WarpedPipeline:
    warn_of_fills(model, "scikit-learn")
    if model.structure not in STRUCTURES and model.mixture.dim > _WIDEST_REHEARSED:
        if options.get("covariance_type") not in ("diag", "spherical"):
            raise ValueError(
                f"scikit-learn would need matrices of {model.mixture.dim} columns for this {model.structure} fit. "
                "That takes minutes: use to_torch, or drop the correlations with to_sklearn(covariance_type='diag')."
            )
        model = replace(model, mixture=model.mixture.in_form(DIAGONAL), structure="diag")
    if _is_ill_scaled(model.mixture):
        scale = np.sqrt(model.mixture.weights @ model.mixture.variances)
        scaled = model.mixture.in_form(DENSE).moved(1 / scale, np.zeros_like(scale))
        return WarpedPipeline.of(model.warp, scale, names, _seeded(replace(model, mixture=scaled), **options))
    mixture = _seeded(model, **options)
    return WarpedPipeline.of(model.warp, 1.0, names, mixture) if model.warp else mixture


def _is_ill_scaled(mixture: Gaussians) -> bool:
    """Whether the columns' units are so unlike that rounding would fail scikit-learn's test of the precisions."""
    if not mixture.form.correlated:
        return False
    values = np.linalg.eigvalsh(_precisions(mixture, "full"))
    return bool((values <= 0).any())


def _seeded(model: Model, **options: Any) -> GaussianMixture:
    """All three starting values are given, because with any fewer scikit-learn mixes in its own k-means start."""
    mixture, options = model.mixture, _defaults(model, options) | options
    return GaussianMixture(
        len(mixture),
        weights_init=mixture.weights / mixture.weights.sum(),
        means_init=mixture.means.copy(),
        precisions_init=_precisions(mixture, options["covariance_type"]),
        **{"random_state": 0, "init_params": "random_from_data", **options},
    )


def _defaults(model: Model, options: dict[str, Any]) -> dict[str, Any]:
    """It has no tied spherical structure, so that one starts as `spherical`. Its structures other than `full` subtract
    squared means from mean squares, which fails far from zero."""
    mixture = model.mixture
    cancels = offset(mixture) > _FAR and mixture.dim <= _WIDEST_FULL
    # reg_covar is absolute. It has to be small beside the narrowest column and, if columns are collinear, large
    # enough beside the widest to keep a singular estimate positive definite.
    least = float(max(1e-6 * mixture.variances.min(), 1e-10 * flat_variances(mixture)))
    if model.structure in STRUCTURES or "reg_covar" in options:
        return {"covariance_type": "full" if cancels else plain_structure(model), "reg_covar": least}

    wanted, tried = options.get("covariance_type", "full" if cancels else None), settings(mixture, model.n, least)
    best = min([setting for setting in tried if setting.covariance_type == wanted] or tried)
    if best.loss > _NOTABLE:
        warn(
            f"scikit-learn has no {model.structure} covariances. Even as {best.covariance_type} with "
            f"reg_covar={best.reg_covar:.2g}, its EM on {model.n:,.0f} rows may lose up to about {best.loss:.2g} "
            "nats a row on new rows. To keep the density, use this fit itself, to_torch or to_flow.",
            HandOverWarning,
        )
    return {"covariance_type": best.covariance_type, "reg_covar": best.reg_covar}


def _precisions(mixture: Gaussians, kind: str) -> ndarray:
    if kind not in ("full", "tied"):
        return 1 / (mixture.variances if kind == "diag" else mixture.variances.mean(1))
    matrices = mixture.matrices
    if kind == "tied":
        matrices = matrices[:1] if mixture.tied else np.tensordot(mixture.weights, matrices, 1)[None]
    white = np.linalg.inv(np.linalg.cholesky(matrices))
    precisions = white.transpose(0, 2, 1) @ white
    return ((precisions + precisions.transpose(0, 2, 1)) / 2)[0 if kind == "tied" else slice(None)]
