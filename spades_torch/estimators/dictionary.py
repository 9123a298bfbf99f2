"""`GaussianDictionary`: the Gaussian family, with a constructor that draws on the search."""

from typing import Any, Self

from ..dictionaries.gaussian import GaussianFamily
from .pool import multiscale_pool


class GaussianDictionary(GaussianFamily):
    """The densities N(means_j, Σ_j).

    Args:
        means: (M, d), or (M,) in one dimension.
        scales: standard deviations: a float, (M,) or (M, d). The default is 1.
        covariances: matrices, (M, d, d) or one (d, d) for all, in place of `scales`.
    """

    @classmethod
    def multiscale(
        cls, X: Any, *, sample_weight: Any = None, max_components: int | None = None, random_state: int = 0
    ) -> Self:
        """The pool of the automatic search: all components of quick mixtures with K = 1, 2, 3, 4, 6, 9, 13, …"""
        means, covariances = multiscale_pool(X, sample_weight, max_components, random_state)
        return cls(means, covariances=covariances) if covariances.ndim == 3 else cls(means, covariances.sqrt())
