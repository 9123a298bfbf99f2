"""Gaussian atoms for many columns, where the plain criterion drowns in noise.

The variance of b_j grows exponentially with d. Smoothing the data and the atoms by the same Gaussian stops that, and
keeps every inner product in closed form.
"""

import math

from torch import Tensor

from .base import Dictionary
from .gaussian_atoms import log_norms, log_peaks, log_products, peak_sums, squared_distances, whitening

_LEAST_LOG_CORRELATION = -60.0  # products of smaller ones would be denormal numbers, which are slow


def smoothing_strength(d: int) -> float:
    """The smoothing covariance as a multiple of a typical atom's. Up to four columns need none."""
    return max(0.0, math.sqrt(d) - 2)


class SmoothedGaussians(Dictionary):
    """The criterion ‖K ∗ (f_λ − data)‖² for Gaussians p_j and the kernel K = N(0, S / 2).

    G holds the inner products of the K ∗ p_j, each scaled to unit norm, and an atom's value at a row is that of
    K ∗ K ∗ p_j. All values share one more factor, which makes the largest 1, so that no width overflows them.
    `log_masses` turns λ_j back into the weight of the density p_j.

    Args:
        means: (M, d).
        covariances: variances, (M, d), or matrices, (M, d, d).
        smoothing: S, in the same form.
    """

    def __init__(self, means: Tensor, covariances: Tensor, smoothing: Tensor) -> None:
        super().__init__(*means.shape)
        self._anchor = means.new_empty(0)
        self._means, self._once = means, covariances + smoothing / 2
        self._factors = whitening(covariances + smoothing)
        self._log_norms = log_norms(whitening(self._once))
        log_heights = log_peaks(self._factors) - self._log_norms
        self._heights = (log_heights - log_heights.max()).exp()
        self.log_masses = log_heights.max() - self._log_norms

    def forward(self, x: Tensor) -> Tensor:
        return self._heights * (-0.5 * squared_distances(x.double(), self._means, self._factors)).exp()

    def gram(self) -> Tensor:
        products = log_products(self._means, self._once, self._means, self._once)
        return products.sub_(self._log_norms).sub_(self._log_norms[:, None]).clamp_(min=_LEAST_LOG_CORRELATION).exp_()

    def norms(self) -> Tensor:
        return self._heights.new_ones(len(self))

    def _sums(self, rows: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        first, second = peak_sums(rows, weights, self._means, self._factors)
        return first * self._heights, second * self._heights**2
