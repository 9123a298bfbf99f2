"""The forms in which covariances are held. A new form is one class.

A form's methods take a stack of K covariances as one array, so that indexing and tying are the same for all forms.
"""

from abc import ABC, abstractmethod
from typing import TypeVar

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..compiled.gaussian import WIDEST_DENSE, inverse_cholesky

Array = TypeVar("Array", ndarray, Tensor)

MAX_DENSE_VALUES = 2**28  # 2 GB of covariance matrices
_ROWS_PER_COLUMN = 1.5  # with fewer, a matrix is nearly singular and would fake a huge likelihood
_SAFE_CONDITION = 1e-11  # no direction is narrower than this share of a variance, which float64 can still factor


class Form(ABC):
    """What a fitted mixture needs of its covariances."""

    correlated: bool  # whether it can hold correlations

    @abstractmethod
    def variances(self, covariances: ndarray) -> ndarray:
        """(K, d)."""

    @abstractmethod
    def matrices(self, covariances: ndarray) -> ndarray:
        """(K, d, d)."""

    @abstractmethod
    def factors(self, covariances: ndarray) -> ndarray:
        """Whitening factors, (K, d, ·), with NaN first in those of matrices that are not positive definite."""

    @abstractmethod
    def log_determinants(self, factors: ndarray) -> ndarray:
        """log det Σ, (K,)."""

    @abstractmethod
    def whiten(self, factors: Array, gaps: Array) -> Array:
        """W y for gaps y, (..., d, n), where ‖W y‖² is the Mahalanobis distance."""

    def distances(self, x: Tensor, centres: Tensor, factors: Tensor) -> Tensor:
        """Mahalanobis distances², (c, n), of columns x, (d, n), from centres, (c, d, 1)."""
        if len(factors) == 1 and self.correlated:  # tied: whiten the rows once, not once for each component
            gaps = self.whiten(factors[0], x - centres[0]) - self.whiten(factors[0], centres - centres[0])
            return gaps.square_().sum(1)
        return self.whiten(factors, x - centres).square_().sum(1)

    @abstractmethod
    def colour(self, covariance: ndarray, noise: ndarray) -> ndarray:
        """Rows with this one covariance, (n, d), from standard normal ones."""

    @abstractmethod
    def seen_along(self, covariances: ndarray, view: ndarray) -> ndarray:
        """The covariance matrices, (K, v, v), of x @ view for a view of shape (d, v)."""

    def pencil(self, firsts: ndarray, seconds: ndarray, gaps: ndarray) -> tuple[ndarray, ndarray, ndarray | None]:
        """For P pairs, in a basis that makes both covariances diagonal: the second's variances over the first's,
        (P, d), the gaps, (P, d), and that basis, (P, d, d), or None if it is the columns'.

        A form that cannot tell cheaply takes the two for equal, which makes their ridgeline straight.
        """
        return np.ones_like(gaps), gaps, None

    @abstractmethod
    def pooled(self, covariances: ndarray, gaps: ndarray, shares: ndarray) -> ndarray:
        """Σ_s share (Σ + gap gapᵀ) for T groups of s members, whose means are `gaps`, (T, s, d), from the group's."""

    def has_kernel(self, d: int) -> bool:
        """Whether the compiled E-step reads these factors, and is faster than BLAS at this width."""
        return False


class Estimable(Form):
    """A form that EM can fit and the search can move. The scatter of an E-step has such a form too."""

    @abstractmethod
    def whiten_back(self, factor: ndarray, white: ndarray) -> ndarray:
        """Wᵀ y, so that whitening and then this applies Σ⁻¹."""

    @abstractmethod
    def width(self, d: int) -> int:
        """The second moments that an E-step gathers for each column."""

    @abstractmethod
    def parameters(self, d: int) -> int:
        """The free parameters of one covariance."""

    def supported(self, k: int, distinct: int, d: int, n: float) -> bool:
        """Whether `distinct` covariances for k components fit in memory, and n rows can estimate them."""
        return True

    def pooled(self, covariances: ndarray, gaps: ndarray, shares: ndarray) -> ndarray:
        return self.steadied(np.einsum("ts,ts...->t...", shares, covariances + self.outer(gaps, gaps)))

    @abstractmethod
    def outer(self, left: ndarray, right: ndarray) -> ndarray:
        """The products u vᵀ of vectors, (..., d), in this form."""

    @abstractmethod
    def of_variances(self, variances: ndarray) -> ndarray:
        """Uncorrelated covariances, from (..., d)."""

    @abstractmethod
    def converted(self, covariances: ndarray, form: Form) -> ndarray:
        """Covariances of another form in this one, without any correlations that it cannot hold."""

    @abstractmethod
    def rescaled(self, covariances: ndarray, ratio: ndarray) -> ndarray:
        """The covariances once each column is multiplied by its `ratio`, (d,)."""

    @abstractmethod
    def lifted(self, covariances: ndarray, kept: ndarray, loading: ndarray) -> ndarray:
        """The covariances with more columns: these stand at `kept`, and the others are `loading` times them."""

    @abstractmethod
    def above(self, covariances: ndarray, floor: ndarray) -> ndarray:
        """The likeliest covariances that exceed diag(floor)."""

    @abstractmethod
    def steadied(self, covariances: ndarray) -> ndarray:
        """Covariances that stay positive definite although they are sums of very unlike terms."""

    @abstractmethod
    def trace(self, factors: ndarray, scatter: ndarray) -> float:
        """Σ_k tr(Σ_k⁻¹ S_k). A single factor serves all k."""

    @abstractmethod
    def spread_along(self, covariances: ndarray, factors: ndarray, axes: ndarray) -> ndarray:
        """The part a aᵀ of each covariance that lies along its axis a, (K, d), and never more than all of it."""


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


class Dense(Estimable):
    """Matrices, (K, d, d). The factors are inverse Cholesky factors, (K, d, d)."""

    correlated = True

    def __reduce__(self) -> str:
        return "DENSE"  # there is only one

    def variances(self, covariances: ndarray) -> ndarray:
        return covariances.diagonal(axis1=-2, axis2=-1)

    def matrices(self, covariances: ndarray) -> ndarray:
        return covariances

    def factors(self, covariances: ndarray) -> ndarray:
        covariances = np.require(covariances, np.float64, ["C", "W"])
        if self.has_kernel(covariances.shape[1]):
            return inverse_cholesky(covariances)
        lower, failed = torch.linalg.cholesky_ex(torch.from_numpy(covariances))
        identity = torch.eye(lower.shape[1], dtype=lower.dtype, device=lower.device)
        factors = torch.linalg.solve_triangular(lower, identity, upper=False).contiguous().numpy()
        factors[failed.numpy() > 0, 0, 0] = np.nan
        return factors

    def log_determinants(self, factors: ndarray) -> ndarray:
        return -2 * np.log(self.variances(factors)).sum(1)

    def whiten(self, factors: Array, gaps: Array) -> Array:
        return factors @ gaps

    def colour(self, covariance: ndarray, noise: ndarray) -> ndarray:
        return noise @ np.linalg.cholesky(covariance).T

    def rescaled(self, covariances: ndarray, ratio: ndarray) -> ndarray:
        return covariances * np.outer(ratio, ratio)

    def seen_along(self, covariances: ndarray, view: ndarray) -> ndarray:
        return view.T @ covariances @ view

    def has_kernel(self, d: int) -> bool:
        return d <= WIDEST_DENSE

    def whiten_back(self, factor: ndarray, white: ndarray) -> ndarray:
        return factor.T @ white

    def width(self, d: int) -> int:
        return d

    def parameters(self, d: int) -> int:
        return d * (d + 1) // 2

    def supported(self, k: int, distinct: int, d: int, n: float) -> bool:
        return n - k >= _ROWS_PER_COLUMN * d * distinct and 8 * k * d * d <= MAX_DENSE_VALUES

    def outer(self, left: ndarray, right: ndarray) -> ndarray:
        return left[..., :, None] * right[..., None, :]

    def of_variances(self, variances: ndarray) -> ndarray:
        return variances[..., None] * np.eye(variances.shape[-1])

    def converted(self, covariances: ndarray, form: Form) -> ndarray:
        return form.matrices(covariances)

    def lifted(self, covariances: ndarray, kept: ndarray, loading: ndarray) -> ndarray:
        if len(loading):
            lift = np.zeros((len(kept) + len(loading), len(kept)))
            lift[kept], lift[np.delete(np.arange(len(lift)), kept)] = np.eye(len(kept)), loading
            covariances = lift @ covariances @ lift.T
        return (covariances + covariances.transpose(0, 2, 1)) / 2

    def above(self, covariances: ndarray, floor: ndarray) -> ndarray:
        floors = np.maximum(floor, _SAFE_CONDITION * self.variances(covariances))
        low = np.isnan(self.factors(covariances - self.of_variances(floors))[:, 0, 0])
        if low.any():
            root = np.sqrt(floors[low])
            scale = self.outer(root, root)
            values, vectors = np.linalg.eigh(covariances[low] / scale)
            covariances[low] = (vectors * np.maximum(values, 1)[:, None]) @ vectors.transpose(0, 2, 1) * scale
        return covariances

    def steadied(self, covariances: ndarray) -> ndarray:
        return covariances + self.of_variances(10 * _SAFE_CONDITION * self.variances(covariances))

    def trace(self, factors: ndarray, scatter: ndarray) -> float:
        return float(((factors @ (scatter.sum(0) if len(factors) == 1 else scatter)) * factors).sum())

    def spread_along(self, covariances: ndarray, factors: ndarray, axes: ndarray) -> ndarray:
        lengths = (self.whiten(factors, axes[..., None]) ** 2).sum(1, keepdims=True)
        return self.outer(axes, axes) / np.maximum(lengths, 1)

    def pencil(self, firsts: ndarray, seconds: ndarray, gaps: ndarray) -> tuple[ndarray, ndarray, ndarray | None]:
        factors = self.factors(firsts)
        ratios, vectors = np.linalg.eigh(factors @ seconds @ factors.transpose(0, 2, 1))
        turned = np.einsum("pji,pjk,pk->pi", vectors, factors, gaps, optimize=True)
        return ratios, turned, np.linalg.solve(factors, vectors)


DIAGONAL, DENSE = Diagonal(), Dense()


def plain_form(covariances: ndarray | Tensor) -> Estimable:
    """The form of variances, (K, d), or of matrices, (K, d, d)."""
    return DENSE if covariances.ndim == 3 else DIAGONAL


def freest(*forms: Form) -> Estimable:
    """The form that can hold covariances of all these."""
    return DENSE if any(form.correlated for form in forms) else DIAGONAL
