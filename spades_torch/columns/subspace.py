"""The few directions in which wide data vary together.

The model is x = B y + noise, where the noise is independent in each column. The leading coordinates of y are a
mixture, and the others are Gaussian and the same for all components. Every component's covariance is then low rank
plus a diagonal. All that x says about its component lies in the leading coordinates, so the search runs on those.
Nothing here forms a d × d matrix. A row with gaps gets the coordinates that fit its observed values best.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..compiled.gaussian import WIDEST_DENSE
from ..data.arrays import has_gaps, to_numpy
from ..em.chunks import BLOCK_VALUES
from ..em.forms.low_rank import outer_sums
from ..em.gaussians import Gaussians

_MOST_SEARCHED = WIDEST_DENSE  # so that the search keeps to the compiled kernels
_LEAST_SEARCHED = 10  # if there are that many factors
_ROWS_PER_SEARCHED = 50  # with fewer, a small group cannot pay for its covariance
_FIRST_RANK = 64  # the time grows with the rank, so this is doubled only while every factor pays
_ROWS_PER_FACTOR = 10  # with fewer, the last directions only follow the sample
# A shared factor serves only the density, so it need not meet BIC. It must gain this much in −2 log L for each
# column; the best direction in pure noise gains about 2.
_ABOVE_NOISE = 3.0
_SPARE = 8  # directions beyond the most that is kept, which make the power steps converge
_STEPS = 5  # each is a power step, and an update of the noise
_FILLINGS = 3  # each leaves the square of the share of gaps as a bias
_VAGUE = 100.0  # the prior variance of a searched coordinate, which only matters for a row that is nearly all gaps
_MOST_LEVERAGE = 0.5  # only a handful of rows have more
_VAST = 1e15  # in spreads; a sum of such squares nears the range of single precision
_LEAST_NOISE = 1e-6  # of a column's variance; less is lost in the rounding of single precision


@dataclass(frozen=True, eq=False)
class Subspace:
    """For standardised columns z: y = basisᵀ (z − mean) / √noise. The noise has unit variance in y."""

    mean: ndarray  # (d,)
    noise: ndarray  # (d,)
    basis: ndarray  # (d, q + r), orthonormal: the searched directions, then the shared ones
    shared: ndarray  # (r,): the variances of y along the shared ones
    residuals: ndarray  # (2,): the mean and the least log-density of all that is not searched in a row

    @property
    def searched(self) -> int:
        return self.basis.shape[1] - len(self.shared)

    @property
    def parameters(self) -> int:
        """Those of the noise, and of the mean and the directions that the mixture does not hold."""
        (d, rank), q = self.basis.shape, self.searched
        return d + (d - q) + rank * (d - rank) + len(self.shared) * (rank + q + 1) // 2

    @property
    def loadings(self) -> ndarray:
        """B, (d, q + r)."""
        return self.basis * np.sqrt(self.noise)[:, None]

    @property
    def view(self) -> ndarray:
        """From z − mean to the searched coordinates, (d, q)."""
        return self.basis[:, : self.searched] / np.sqrt(self.noise)[:, None]

    def leverage(self, n: float) -> float:
        """The mean one of its n rows. As in a regression, a residual would be 1 / (1 − this) times as long without it.

        The mean, the noise and each factor count once. A faint factor counts more, because it bends to the noise.
        """
        count = 2 + self.basis.shape[1] + (1 / np.maximum(self.shared - 1, 1)).sum()
        return float(min(count / n, _MOST_LEVERAGE))

    def project(self, z: Tensor) -> Tensor:
        """The searched coordinates, (n, q)."""
        view, z = self.view, self.filled(z)
        return z @ torch.from_numpy(view).to(z.device) - torch.from_numpy(self.mean @ view).to(z.device)

    def filled(self, z: Tensor) -> Tensor:
        """The rows with the nearest point of the subspace in their gaps."""
        if not has_gaps(z):
            return z
        prior = np.r_[np.full(self.searched, 1 / _VAGUE), 1 / np.maximum(self.shared - 1, 1 / _VAGUE)]
        arrays = self.mean, np.sqrt(self.noise), self.basis, np.diag(1 + prior)
        mean, root, basis, whole = (torch.from_numpy(array.copy()).to(z.device) for array in arrays)
        parts = []
        for block in z.split(max(1, BLOCK_VALUES // whole.numel())):
            seen = whole - outer_sums(block.isnan().double(), basis)
            y = torch.linalg.solve(seen, ((block - mean) / root).nan_to_num() @ basis)
            parts.append(torch.where(block.isnan(), mean + y @ basis.T * root, block))
        return torch.cat(parts)

    def lift(self, mixture: Gaussians) -> tuple[ndarray, ndarray]:
        """For a mixture of the searched coordinates: its means in the columns, and y's covariances less the noise."""
        q, rank = self.searched, self.basis.shape[1]
        values, vectors = np.linalg.eigh(mixture.form.matrices(mixture.distinct_covariances))
        own = (vectors * np.maximum(values - 1, 0)[:, None]) @ vectors.transpose(0, 2, 1)
        excess = np.zeros((len(own), rank, rank))
        excess[:, :q, :q] = (own + own.transpose(0, 2, 1)) / 2
        excess[:, q:, q:] = np.diag(self.shared - 1)
        return self.mean + mixture.means @ self.loadings[:, :q].T, excess

    def widened(self, z: Tensor, weights: Tensor, shares: Tensor) -> "Subspace | None":
        """With the directions in which the means of components, given as responsibilities (K, s), leave it.

        None if no such direction pays for itself. Groups that differ in a few columns only are found this way.
        """
        n, d, q = float(weights.sum()), len(self.mean), self.searched
        mass = shares * weights
        counts = to_numpy(mass.sum(1))[:, None] + 1e-12
        gaps = (to_numpy(mass @ self.filled(z)) / counts - self.mean) / np.sqrt(self.noise) * np.sqrt(counts)
        # Take out the searched directions, and bring the shared ones down to the size of the noise.
        gaps -= (gaps @ self.basis * np.r_[np.ones(q), 1 - self.shared**-0.5]) @ self.basis.T
        _, lengths, directions = np.linalg.svd(gaps, full_matrices=False)
        new = directions[lengths**2 > (d + len(gaps)) * math.log(n)][: min(_MOST_SEARCHED, d - 1) - q]
        if not len(new):
            return None
        basis = np.linalg.qr(np.c_[self.basis[:, :q], new.T, self.basis[:, q:]])[0]
        return _measured(self.filled(z), z.isnan(), weights, self.mean, self.noise, basis, q + len(new))


def find_subspace(z: Tensor, weights: Tensor, floor: ndarray, least: int) -> Subspace | None:
    """Of rows z, (s, d), with at least so many factors. None if BIC supports none and `least` is 0."""
    missing, rng = z.isnan(), np.random.default_rng(0)
    if not missing.any():
        return _factors(z, missing, weights, floor, least)

    # Stochastic EM: fill the gaps with what the factors expect plus noise, and look for the factors again.
    filled = torch.where(missing, z.nanmean(0), z)
    for _ in range(_FILLINGS):
        if (found := _factors(filled, missing, weights, floor, least)) is None:
            return None
        noise = torch.from_numpy(rng.standard_normal(z.shape) * np.sqrt(found.noise)).to(z.device)
        filled = found.filled(z) + noise * missing
    assert found
    return _measured(found.filled(z), missing, weights, found.mean, found.noise, found.basis, found.searched)


def _factors(z: Tensor, missing: Tensor, weights: Tensor, floor: ndarray, least: int) -> Subspace | None:
    n = float(weights.sum())
    limit, rank = max(1, int(min(z.shape[1] // 2, n / _ROWS_PER_FACTOR, len(z) - 1))), _FIRST_RANK
    while True:
        found = _at_most(min(rank, limit), z, missing, weights, floor, least)
        if found is None or found.basis.shape[1] < rank or rank >= limit:
            return found
        rank *= 2


def _at_most(most: int, z: Tensor, missing: Tensor, weights: Tensor, floor: ndarray, least: int) -> Subspace | None:
    n, d = float(weights.sum()), z.shape[1]
    mean = weights @ z / n
    # Single precision is ample for directions, and twice as fast. But it cannot square a fill value.
    centred = (z - mean) * (weights / n).sqrt()[:, None]
    centred = centred if max(centred.max(), -centred.min()) > _VAST else centred.float()
    noise = variances = np.maximum(to_numpy(centred.square().sum(0)).astype(float), floor)
    # Rows are a start that no change of units or of the columns' order alters.
    start = to_numpy(centred[:: max(1, len(z) // (most + _SPARE))][: min(most + _SPARE, d)]).T.astype(float)
    strengths, basis = _power_step(centred, noise, start)
    for _ in range(_STEPS):
        rank = int(np.clip(_paying(strengths, n, _ABOVE_NOISE * d), least, most))
        common = basis[:, :rank] ** 2 @ np.maximum(strengths[:rank] - 1, 0) * noise
        old, noise = noise, np.maximum(variances - common, np.maximum(_LEAST_NOISE * variances, floor))
        strengths, basis = _power_step(centred, noise, basis * np.sqrt(old / noise)[:, None])
    affordable = np.clip(n // _ROWS_PER_SEARCHED, _LEAST_SEARCHED, _MOST_SEARCHED)
    searched = int(np.clip(_paying(strengths, n, d * math.log(n)), least, min(affordable, most)))
    rank = int(np.clip(_paying(strengths, n, _ABOVE_NOISE * d), searched, most))
    return _measured(z, missing, weights, to_numpy(mean), noise, basis[:, :rank], searched) if searched else None


def _power_step(centred: Tensor, noise: ndarray, basis: ndarray) -> tuple[ndarray, ndarray]:
    """Better eigenvalues, largest first, and eigenvectors of the covariance of the columns over their noise."""
    root = np.sqrt(noise)[:, None]
    view = torch.from_numpy(np.linalg.qr(basis)[0] / root).to(centred)
    left = torch.linalg.qr(centred @ view).Q
    basis, widths, _ = np.linalg.svd(to_numpy(centred.T @ left) / root, full_matrices=False)
    return widths**2, basis


def _paying(strengths: ndarray, n: float, price: float) -> int:
    """How many factors gain more than `price` in −2 log L."""
    strengths = np.maximum(strengths, 1)
    return int((n * (strengths - 1 - np.log(strengths)) > price).sum())


def _measured(
    z: Tensor, missing: Tensor, weights: Tensor, mean: ndarray, noise: ndarray, basis: ndarray, searched: int
) -> Subspace:
    """The subspace, with its shared directions turned to be uncorrelated."""
    centre, root, directions = (torch.from_numpy(a.copy()).to(z.device) for a in (mean, np.sqrt(noise), basis))
    white, shares = (z - centre).div_(root), weights / weights.sum()
    y = white @ directions
    shared, turn = torch.linalg.eigh((y[:, searched:].T * shares) @ y[:, searched:])
    shared = shared.clamp(min=1)
    outside = torch.linalg.vector_norm(white, dim=1).square() - y.square().sum(1)
    distances = outside + (y[:, searched:] @ turn).square() @ (1 / shared)
    log_volume = (len(noise) - searched) * math.log(2 * math.pi) + np.log(noise).sum() + shared.log().sum()
    logs = typical = -0.5 * (distances + log_volume)
    if missing.any():  # a gap has no noise to explain, and leaves the coordinates less sure
        lacking = missing.double()
        unsure = basis.shape[1] * (1 - lacking.mean(1)).log()
        typical = logs - lacking.sum(1) / 2
        logs = logs + (lacking @ (2 * math.pi * root.square()).log() - unsure) / 2
    basis = np.c_[basis[:, :searched], basis[:, searched:] @ to_numpy(turn)]
    return Subspace(mean, noise, basis, to_numpy(shared), to_numpy(torch.stack([shares @ logs, typical.min()])))
