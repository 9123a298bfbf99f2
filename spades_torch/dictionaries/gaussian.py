"""Gaussian densities as atoms (section 4.2 of the paper)."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from ..data.arrays import as_rows, as_tensor, check_count
from .base import Dictionary
from .gaussian_atoms import log_norms, log_peaks, log_products, peak_sums, squared_distances, whitening

MAX_ATOMS = 5_000_000


class GaussianFamily(Dictionary):
    """The densities N(means_j, Σ_j). `GaussianDictionary` describes the arguments, and adds the search's atoms."""

    is_density = True
    _gram_by_rows = True
    means: Tensor
    _covariances: Tensor  # variances, (M, d), or matrices, (M, d, d)

    def __init__(self, means: Any, scales: Any = None, *, covariances: Any = None) -> None:
        try:
            means = as_rows(means).detach().clone()
        except ValueError as error:
            raise ValueError(f"Bad means: {error}") from None
        _check_size(len(means))
        super().__init__(*means.shape)
        if covariances is None:
            spread = _variances(1.0 if scales is None else scales, means)
        elif scales is None:
            spread = _matrices(covariances, means)
        else:
            raise ValueError("Give scales or covariances, not both.")
        self.register_buffer("means", means)
        self.register_buffer("_covariances", spread)
        self.to(means.device)

    @classmethod
    def grid(cls, locations: Any, scales: Any = 1.0, *, points: int | None = None) -> Self:
        """Every location with every scale: atom `i * len(scales) + s` has location i and scale s.

        Args:
            locations: centres, (L, d) or (L,). With `points`, data whose bounding box the centres cover.
            scales: standard deviations, a float or (S,).
            points: the number of evenly spaced centres along each column.
        """
        centres = as_rows(locations)
        widths = as_tensor(scales, centres.device, "scales").reshape(-1)
        _check_size(len(centres))
        if points is not None:
            _check_size(check_count("points", points) ** centres.shape[1] * len(widths))
            steps = torch.linspace(0, 1, points, dtype=centres.dtype, device=centres.device)
            axes = [low + (high - low) * steps for low, high in zip(centres.amin(0), centres.amax(0))]
            centres = torch.cartesian_prod(*axes).reshape(-1, centres.shape[1])
        _check_size(len(centres) * len(widths))
        return cls(centres.repeat_interleave(len(widths), 0), widths.repeat(len(centres)))

    @classmethod
    def packing(cls, X: Any, distance: float = 1.0, scale: float | None = None) -> Self:
        """The paper's greedy centres (section 6.3.2): in order, each row at least `distance` from those chosen.

        The atoms are spherical, with standard deviation `scale`, by default `distance`.
        """
        if not distance > 0:
            raise ValueError(f"distance must be positive, not {distance!r}.")
        free = as_rows(X)
        _check_size(len(free))
        centres = []
        while len(free):
            centres.append(free[0].clone())
            free = free[(free - free[0]).norm(dim=1) >= distance]
        return cls(torch.stack(centres), distance if scale is None else scale)

    @property
    def covariances(self) -> Tensor:
        """(M, d, d), whatever the atoms' form."""
        return self._covariances if self._covariances.ndim == 3 else self._covariances.diag_embed()

    def forward(self, x: Tensor) -> Tensor:
        return self._log_values(x, slice(None)).exp().to(torch.promote_types(x.dtype, self.means.dtype))

    def gram(self) -> Tensor:
        self._check_dense()
        products = log_products(*self._parameters64(), *self._parameters64())
        return (products + products.T).mul_(0.5).exp_()

    def norms(self) -> Tensor:
        return log_norms(self._factors()).exp()

    def sup_norms(self) -> Tensor:
        return log_peaks(self._factors()).exp()

    def _parameters64(self) -> tuple[Tensor, Tensor]:
        return self.means.double(), self._covariances.double()

    def _factors(self) -> Tensor:
        return whitening(self._covariances.double())

    def _log_values(self, rows: Tensor, index: Tensor | slice) -> Tensor:
        means, covariances = (t.to(rows.device)[index].double() for t in (self.means, self._covariances))
        factors = whitening(covariances)
        return log_peaks(factors) - 0.5 * squared_distances(rows.double(), means, factors)

    def _values(self, rows: Tensor, index: Tensor) -> Tensor:
        return self._log_values(rows, index).exp()

    def _sums(self, rows: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        factors = self._factors().to(rows.device)
        first, second = peak_sums(rows, weights, self.means.to(rows.device), factors)
        peaks = log_peaks(factors).exp()
        return first * peaks, second * peaks * peaks

    def _correlations(self, index: Tensor) -> Tensor:
        means, covariances = self._parameters64()
        index, norms = index.to(means.device), log_norms(self._factors())
        products = log_products(means[index], covariances[index], means, covariances)
        products.sub_(norms).sub_(norms[index, None])
        # Products of smaller correlations would be denormal numbers, which are slow and change no sum.
        negligible = products < math.log(1e-40)
        return products.masked_fill_(negligible, 0).exp_().masked_fill_(negligible, 0)


def _check_size(atoms: int) -> None:
    if atoms == 0:
        raise ValueError("A dictionary needs at least one atom, but no rows were given.")
    if atoms > MAX_ATOMS:
        raise ValueError(
            f"This would make {atoms:,} atoms, and the limit is {MAX_ATOMS:,}. Use fewer points or scales, "
            "or GaussianDictionary.multiscale, which places atoms where the data are."
        )


def _variances(scales: Any, means: Tensor) -> Tensor:
    scales = as_tensor(scales, means.device, "scales").detach().double()
    if scales.shape not in ((), means.shape[:1], means.shape):
        raise ValueError(
            f"scales must be a float, {tuple(means.shape[:1])} or {tuple(means.shape)}, not {tuple(scales.shape)}. "
            "Pass matrices as covariances=."
        )
    if not ((scales > 0) & (scales.square() > 0) & scales.square().isfinite()).all():
        raise ValueError("scales must be positive and finite.")
    return (scales if scales.ndim == 2 else scales.reshape(-1, 1)).square().expand_as(means).contiguous()


def _matrices(covariances: Any, means: Tensor) -> Tensor:
    size, d = means.shape
    matrices = as_tensor(covariances, means.device, "covariances").detach().double()
    if matrices.shape not in ((d, d), (size, d, d)):
        raise ValueError(f"covariances must have shape {(size, d, d)}, not {tuple(matrices.shape)}.")
    matrices = matrices.expand(size, d, d)
    widths = matrices.diagonal(dim1=1, dim2=2).abs().sqrt()
    symmetric = ((matrices - matrices.mT).abs() <= 1e-5 * widths[:, None] * widths[..., None]).all(2).all(1)
    good = symmetric & (torch.linalg.cholesky_ex(matrices).info == 0)
    if not good.all():
        raise ValueError(f"The covariance of atom {int((~good).nonzero()[0])} is not symmetric and positive definite.")
    return (matrices + matrices.mT) / 2
