"""What would break another library's EM, told before it does."""

import numpy as np
import torch

from ..em.forms import DENSE
from ..em.gaussians import Gaussians
from ..mixture.model import Model
from ..notices import HandOverWarning, warn

_DETERMINED = 1e-4  # the share of a column's variance that the earlier columns leave unexplained
_POINT = 1e-6  # a variance this small beside the column's whole one, or beside the other columns', is a point mass
_RESOLVED = 100  # the steps of a float that a width must span


def flat_variances(mixture: Gaussians) -> float:
    """The largest variance of a column that the earlier ones all but determine, or 0."""
    mixture = mixture.closed
    if mixture.form is not DENSE:
        return 0.0
    unexplained = 1 / (mixture.factors.diagonal(axis1=1, axis2=2) ** 2 * mixture.variances)
    return float((mixture.variances * (unexplained < _DETERMINED)).max())


def offset(mixture: Gaussians) -> float:
    """The greatest distance of a mean from zero, in widths."""
    return float(np.sqrt(mixture.means**2 / mixture.variances).max())


def _sits_on_one_value(mixture: Gaussians) -> bool:
    """Whether a fitted mean is a whole number to its last digits, as a sentinel's is, whatever its width."""
    near = np.abs(mixture.means - mixture.means.round()) < _POINT**2 * (
        np.abs(mixture.means) + np.ptp(mixture.means, axis=0)
    )
    return len(mixture) > 1 and bool((near & (mixture.variances > _POINT)).any())


def warn_of_fills(model: Model, receiver: str) -> None:
    if model.fills:
        warn(f"{receiver} would take the fill values for numbers. Give it the rows from impute(X).", HandOverWarning)


def warn_of_hazards(model: Model, receiver: str, dtype: torch.dtype) -> None:
    warn_of_fills(model, receiver)
    mixture = model.mixture
    variances, between = mixture.variances, np.ptp(mixture.means, axis=0) ** 2
    typical = np.exp(mixture.weights @ np.log(variances))
    constant = (between == 0) & (variances.max(0) < np.maximum(_POINT * typical.max(), 2 * model.remembered.floor))
    points = variances.min(0) < _POINT * np.minimum(variances.max(0), between) + _POINT**2 * between
    if constant.any() or points.any() or flat_variances(mixture) or (model.reference and _sits_on_one_value(mixture)):
        warn(
            f"A component has next to no width, as with a constant, collinear or sentinel column. {receiver}'s EM has "
            "no floor for that, and may fail or give NaN. Leave out such columns and rows, or use to_sklearn.",
            HandOverWarning,
        )
    else:
        warn_of_rounding(mixture, dtype)


def warn_of_rounding(mixture: Gaussians, dtype: torch.dtype) -> None:
    if offset(mixture) * torch.finfo(dtype).eps * _RESOLVED > 1:
        warn(
            f"In {dtype}, rows so far from zero lose the components' widths. Centre them, or use float64.",
            HandOverWarning,
        )
