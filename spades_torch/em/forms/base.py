"""What a form of covariances must be able to do.

A form's methods take a stack of K covariances as one array, so that indexing and tying are the same for all forms.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from numpy import ndarray
from torch import Tensor

Array = TypeVar("Array", ndarray, Tensor)


class Conditionals(NamedTuple):
    """What c Gaussians expect in the gaps of n rows."""

    gaps: Tensor  # (..., c, d, n): the rows less the means, with conditional means where they lack values
    log_volumes: Tensor  # (..., c, n): ½ log det 2πC for the conditional covariance C. It turns the log-density of a
    # row so filled into that of its observed values.
    variances: Callable[[], Tensor]  # (..., c, d, n): the diagonals of C, with 0 where there is a value
    summed: Callable[[Tensor], Tensor] | None = None  # from weights, (..., c, n), to Σ weight × C, (..., c, d, d)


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

    @abstractmethod
    def whiten_back(self, factor: ndarray, white: ndarray) -> ndarray:
        """Wᵀ y, so that whitening and then this applies Σ⁻¹."""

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

    @abstractmethod
    def of_columns(self, covariances: ndarray, kept: ndarray) -> tuple[ndarray, "Form"]:
        """The covariances of some of the columns, and their form."""

    def average(self, covariances: ndarray, weights: ndarray) -> ndarray:
        """A covariance that is typical of these."""
        return np.tensordot(weights, covariances, 1)

    def pencil(self, firsts: ndarray, seconds: ndarray, gaps: ndarray) -> tuple[ndarray, ndarray, ndarray | None]:
        """For P pairs, in a basis that makes both covariances diagonal: the second's variances over the first's,
        (P, d), the gaps, (P, d), and that basis, (P, d, d), or None if it is the columns'.

        A form that cannot tell cheaply takes the two for equal, which makes their ridgeline straight.
        """
        return np.ones_like(gaps), gaps, None

    def has_kernel(self, d: int) -> bool:
        """Whether the compiled E-step reads these factors, and is faster than BLAS at this width."""
        return False


class Closed(Form):
    """A form that also holds what its covariances become when they are conditioned or pooled."""

    @abstractmethod
    def conditionals(self, factors: Tensor, gaps: Tensor, missing: Tensor, most: int) -> Conditionals:
        """For rows less the means, (..., c, d, n), that are 0 where `missing`, (..., 1, d, n), in `most` columns."""

    @abstractmethod
    def given(self, covariances: ndarray, known: ndarray) -> tuple[ndarray, Form]:
        """The covariances of the other columns once the `known` ones are fixed, and their form."""

    @abstractmethod
    def pooled(self, covariances: ndarray, gaps: ndarray, shares: ndarray) -> ndarray:
        """Σ_s share (Σ + gap gapᵀ) for T groups of s members, whose means are `gaps`, (T, s, d), from the group's."""


class Estimable(Closed):
    """A form that EM can fit and the search can move. The scatter of an E-step has such a form too."""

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
