"""Exact linear relations between columns, as with a total, shares, or normalised activations.

A blend knows only each column's floor. Along a relation it would narrow without end, and the larger a component the
faster, so that even far groups would gain by merging. Its rows therefore get a slack there: noise as wide as the floor.
"""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..data.arrays import has_gaps, to_numpy

_EXACT = 1e-10  # of the columns' variances; a direction with less has only rounding errors
_ROWS_A_COLUMN = 2  # fewer rows lie near a subspace by chance


def relations_of(rows: Tensor) -> ndarray:
    """The directions, (d, m), in which these standardised rows do not vary. Rows with gaps have no say.

    A constant column is no relation, because its own floor serves it.
    """
    rows = rows[~rows.isnan().any(1)] if has_gaps(rows) else rows
    enough = _ROWS_A_COLUMN * rows.shape[1]
    if len(rows) < enough:
        return np.zeros((rows.shape[1], 0))
    constant = to_numpy(rows.amin(0) == rows.amax(0))
    suspects = flat_axes(_covariance(rows[:: len(rows) // enough]) + np.diag(constant))  # a few rows clear most tables
    return suspects @ flat_axes(_covariance(rows @ torch.from_numpy(suspects).to(rows)))


def flat_axes(covariance: ndarray) -> ndarray:
    """Of a matrix of standardised columns, (d, m)."""
    lowered = torch.from_numpy(covariance - _EXACT * np.eye(len(covariance)))
    if not torch.linalg.cholesky_ex(lowered).info:  # which costs a tenth of the eigenvectors
        return covariance[:, :0]
    variances, axes = np.linalg.eigh(covariance)
    return axes[:, variances < _EXACT]


def slack_root(relations: ndarray, floor: ndarray) -> ndarray:
    """White noise times this, (d, d), is the slack."""
    return np.sqrt(np.maximum(floor, _EXACT))[:, None] * relations @ relations.T


def _covariance(rows: Tensor) -> ndarray:
    centred = rows - rows.mean(0)
    return to_numpy(centred.T @ centred) / len(rows)
