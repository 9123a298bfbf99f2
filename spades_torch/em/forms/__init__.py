"""The forms in which covariances are held. A new form is one class."""

from numpy import ndarray
from torch import Tensor

from .base import Closed, Conditionals, Estimable, Form
from .blended import Blended
from .dense import DENSE, MAX_DENSE_VALUES
from .diagonal import DIAGONAL
from .low_rank import LowRank

__all__ = [
    "DENSE",
    "DIAGONAL",
    "MAX_DENSE_VALUES",
    "Blended",
    "Closed",
    "Conditionals",
    "Estimable",
    "Form",
    "LowRank",
    "freest",
    "plain_form",
]


def plain_form(covariances: ndarray | Tensor) -> Estimable:
    """The form of variances, (K, d), or of matrices, (K, d, d)."""
    return DENSE if covariances.ndim == 3 else DIAGONAL


def freest(*forms: Form) -> Estimable:
    """The form that can hold covariances of all these."""
    return DENSE if any(form.correlated for form in forms) else DIAGONAL
