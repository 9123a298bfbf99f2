"""Find columns that are linear in the others."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..data.arrays import to_numpy

_SINGLE_PRECISION = 2e-7  # relations between columns may have been worked out in float32
_CLEARLY_FREE = 1e-5  # the least eigenvalue of a correlation matrix above which no column need be tested
_ROUNDINGS = 10  # a relation is exact if it holds within this many rounding errors


def rounding_of(centre: ndarray, scale: ndarray) -> ndarray:
    """The error of each standardised column."""
    return _SINGLE_PRECISION * (np.abs(centre) / scale + 4)


def independent(z: Tensor, precision: ndarray) -> tuple[ndarray, ndarray]:
    """The columns of z, (s, d), that are not linear in earlier ones, (f,), and all columns in terms of them, (d, f).

    `precision` is each column's rounding error, (d,).
    """
    d = z.shape[1]
    everything = np.arange(d), np.eye(d)
    centred = z - z.mean(0)
    covariance = to_numpy(centred.T @ centred) / len(z)
    widths = np.sqrt(covariance.diagonal())
    if not widths.all() or np.linalg.eigvalsh(covariance / np.outer(widths, widths))[0] > _CLEARLY_FREE:
        return everything
    free, rest = [], covariance.copy()
    for j in range(d):
        if rest[j, j] > 1e-12 * covariance[j, j] + (_ROUNDINGS * precision.max()) ** 2:
            free.append(j)
            rest -= np.outer(rest[j], rest[j] / rest[j, j])
    if not free:
        return everything
    loading = np.linalg.lstsq(covariance[np.ix_(free, free)], covariance[free], rcond=None)[0].T
    # Far rows can make unrelated columns look collinear, so the relation has to hold in every row.
    errors = centred - centred[:, free] @ torch.from_numpy(loading.T.copy()).to(z.device)
    if (to_numpy(errors.abs().amax(0)) > _ROUNDINGS * (precision + np.abs(loading) @ precision[free])).any():
        return everything
    return np.array(free), loading


def without_collinear(z: Tensor, centre: ndarray, scale: ndarray, varying: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """From standardised rows: the centre, moved so that the relations have no intercept; the free columns; and the
    others in terms of them."""
    z = z[:, torch.from_numpy(varying).to(z.device)]
    free, linear = independent(z, rounding_of(centre, scale)[varying])
    middle, centre = to_numpy(z.mean(0)), centre.copy()
    centre[varying] += (middle - linear @ middle[free]) * scale[varying]
    loading = np.zeros((len(centre), len(free)))
    loading[varying] = linear
    return centre, varying[free], np.delete(loading, varying[free], 0)
