"""Check components that come from elsewhere."""

from typing import Any

import numpy as np
from numpy import ndarray

from ..data.arrays import as_tensor, to_numpy
from ..data.frames import column_names
from ..em.forms import DENSE, DIAGONAL
from ..em.gaussians import Gaussians

_ASYMMETRY = 1e-5  # of a correlation; single precision leaves less
_MEANT_AS_SYMMETRIC = 0.05


def given_mixture(weights: Any, means: Any, covariances: Any) -> Gaussians:
    if (names := column_names(means)) and (given := column_names(covariances)):
        if sorted(given) != sorted(names):
            raise ValueError(f"covariances have the columns {given}, but means have {names}.")
        table, index = np.asarray(covariances), list(getattr(covariances, "index", ()))
        rows = (
            index if set(index) == set(names) else given if len(table) == len(names) and _is_covariance(table) else []
        )
        covariances = (table[[*map(rows.index, names)]] if rows else table)[:, [*map(given.index, names)]]
    parts = {"weights": weights, "means": means, "covariances": covariances}
    weights, means, covariances = (_numbers(part, name) for name, part in parts.items())
    if weights.ndim != 1 or (weights < 0).any() or not weights.sum() > 0:
        raise ValueError("weights must hold a number for each component, none negative and not all zero.")
    means = means[:, None] if means.ndim == 1 and len(means) == len(weights) else means
    if means.ndim != 2 or len(means) != len(weights) or not means.size:
        raise ValueError(f"means must have a row for each of the {len(weights)} weights, not the shape {means.shape}.")

    distinct = _distinct(covariances, *means.shape)
    for k, covariance in enumerate(distinct):
        if not (_is_covariance(covariance) if covariance.ndim == 2 else (covariance > 0).all()):
            raise ValueError(f"The covariance of component {k} is not symmetric and positive definite.")
    if distinct.ndim == 2:
        return Gaussians.of_distinct(weights / weights.sum(), means, distinct, DIAGONAL)
    return Gaussians.of_distinct(weights / weights.sum(), means, (distinct + distinct.transpose(0, 2, 1)) / 2, DENSE)


def _numbers(values: Any, name: str) -> ndarray:
    array = to_numpy(as_tensor(values, what=name)).astype(float)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} hold NaN or infinity.")
    return array


def _distinct(covariances: ndarray, k: int, d: int) -> ndarray:
    """From any of scikit-learn's four shapes to (K or 1, d, d) or (K, d)."""
    shape = covariances.shape
    if shape == (k, d, d):
        return covariances
    if shape == (k,):
        return covariances[:, None].repeat(d, 1)
    if shape == (k, d) == (d, d) and d > 1 and _is_covariance(covariances, _MEANT_AS_SYMMETRIC):
        if (covariances > 0).all():
            raise ValueError(f"covariances could be one matrix or each component's variances: give ({k}, {d}, {d}).")
        return covariances[None]
    if shape in ((k, d), (d, d)):
        return covariances if shape == (k, d) else covariances[None]
    raise ValueError(f"covariances must have the shape {(k, d, d)}, {(k, d)}, {(k,)} or {(d, d)}, not {shape}.")


def _is_covariance(matrix: ndarray, asymmetry: float = _ASYMMETRY) -> bool:
    if (matrix.diagonal() <= 0).any():
        return False
    correlations = DENSE.rescaled(matrix, matrix.diagonal() ** -0.5)
    return np.abs(correlations - correlations.T).max() < asymmetry and np.linalg.eigvalsh(correlations)[0] > 1e-15
