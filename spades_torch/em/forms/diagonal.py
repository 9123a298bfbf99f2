"""Covariances without correlations."""

import math

import numpy as np
from numpy import ndarray
from torch import Tensor

from .base import Array, Conditionals, Estimable, Form
from .dense import DENSE


class Diagonal(Estimable):
    """Variances, (K, d). The factors are inverse standard deviations, (K, d, 1)."""

    correlated = False

    def __reduce__(self) -> str:
        return "DIAGONAL"  # there is only one

    def variances(self, covariances: ndarray) -> ndarray:
        return covariances

    def matrices(self, covariances: ndarray) -> ndarray:
        return DENSE.of_variances(covariances)

    def factors(self, covariances: ndarray) -> ndarray:
        return 1 / np.sqrt(covariances[..., None], order="C")

    def log_determinants(self, factors: ndarray) -> ndarray:
        return -2 * np.log(factors[..., 0]).sum(1)

    def whiten(self, factors: Array, gaps: Array) -> Array:
        return factors * gaps

    def colour(self, covariance: ndarray, noise: ndarray) -> ndarray:
        return noise * covariance**0.5

    def rescaled(self, covariances: ndarray, ratio: ndarray) -> ndarray:
        return covariances * ratio**2

    def seen_along(self, covariances: ndarray, view: ndarray) -> ndarray:
        return (view.T * covariances[:, None]) @ view

    def of_columns(self, covariances: ndarray, kept: ndarray) -> tuple[ndarray, Form]:
        return covariances[:, kept], self

    def conditionals(self, factors: Tensor, gaps: Tensor, missing: Tensor, most: int) -> Conditionals:
        log_widths = math.log(2 * math.pi) / 2 - factors.log()
        return Conditionals(gaps, (log_widths.mT @ missing.double())[..., 0, :], lambda: missing / factors.square())

    def given(self, covariances: ndarray, known: ndarray) -> tuple[ndarray, Form]:
        return np.delete(covariances, known, 1), self

    def has_kernel(self, d: int) -> bool:
        return True

    def whiten_back(self, factor: ndarray, white: ndarray) -> ndarray:
        return factor * white

    def width(self, d: int) -> int:
        return 1

    def parameters(self, d: int) -> int:
        return d

    def outer(self, left: ndarray, right: ndarray) -> ndarray:
        return left * right

    def of_variances(self, variances: ndarray) -> ndarray:
        return variances

    def converted(self, covariances: ndarray, form: Form) -> ndarray:
        return form.variances(covariances)

    def lifted(self, covariances: ndarray, kept: ndarray, loading: ndarray) -> ndarray:
        lifted = np.zeros((len(covariances), len(kept) + len(loading)))
        lifted[:, kept] = covariances
        lifted[:, np.delete(np.arange(lifted.shape[1]), kept)] = covariances @ loading.T**2
        return lifted

    def above(self, covariances: ndarray, floor: ndarray) -> ndarray:
        return np.maximum(covariances, floor)

    def steadied(self, covariances: ndarray) -> ndarray:
        return covariances

    def trace(self, factors: ndarray, scatter: ndarray) -> float:
        return float((scatter * factors[..., 0] ** 2).sum())

    def spread_along(self, covariances: ndarray, factors: ndarray, axes: ndarray) -> ndarray:
        return np.minimum(axes**2, covariances)

    def pencil(self, firsts: ndarray, seconds: ndarray, gaps: ndarray) -> tuple[ndarray, ndarray, ndarray | None]:
        return seconds / firsts, gaps, None


DIAGONAL = Diagonal()
