"""Gaussian atoms for many columns, where the plain criterion drowns in noise.

The variance of b_j grows exponentially with d. Smoothing the data and the atoms by the same Gaussian stops that, and
keeps every inner product in closed form.
"""

import math

from torch import Tensor

from ..data.quantiles import kth_least
from .base import Dictionary
from .gaussian_atoms import log_norms, log_peaks, log_products, peak_sums, squared_distances, whitening

_NARROWEST = 0.25  # the share of the atoms whose widths set the smoothing of known densities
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
        self.log_scale = log_heights.max()
        self.log_masses = self.log_scale - self._log_norms

    def forward(self, x: Tensor) -> Tensor:
        return self._heights * (-0.5 * squared_distances(x.double(), self._means, self._factors)).exp()

    def gram(self) -> Tensor:
        return self._correlations(slice(None))

    def _correlations(self, index: Tensor | slice) -> Tensor:
        products = log_products(self._means[index], self._once[index], self._means, self._once)
        products.sub_(self._log_norms).sub_(self._log_norms[index, None])
        return products.clamp_(min=_LEAST_LOG_CORRELATION).exp_()

    def norms(self) -> Tensor:
        return self._heights.new_ones(len(self))

    def _sums(self, rows: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        first, second = peak_sums(rows, weights, self._means, self._factors)
        return first * self._heights, second * self._heights**2


class SmoothedDensities(SmoothedGaussians):
    """The same criterion, on the scale where an atom's weight is the share of the rows that come from it.

    These atoms must tell shares apart and not only propose components, so the smoothing starts at three columns, and
    follows the narrow atoms.
    """

    _gram_by_rows = is_density = True

    def __init__(self, means: Tensor, covariances: Tensor) -> None:
        volumes = -log_peaks(whitening(covariances))
        narrow = covariances[volumes <= kth_least(volumes, math.ceil(_NARROWEST * len(means)))]
        self.smoothing = max(0.0, math.sqrt(means.shape[1]) - math.sqrt(2)) * narrow.mean(0)
        super().__init__(means, covariances, self.smoothing)
        self._heights = self._heights * self.norms()

    def gram(self) -> Tensor:
        return super().gram() * self.norms() * self.norms()[:, None]

    def norms(self) -> Tensor:
        return (-self.log_masses).exp()

    def sup_norms(self) -> Tensor:
        return self._heights
