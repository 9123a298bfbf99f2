"""The line that parts two sets of components best, the windows on it, and the valleys that projecting makes itself."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..compiled.gaussian import WIDEST_DENSE
from ..em.gaussians import Gaussians
from .landscape import log_density

_MARKS = np.linspace(0, 1, 17)  # from one mean to the other; a valley runs from any mark to any at least two later
_STARTS, _STOPS = np.triu_indices(len(_MARKS), 2)
_REACHES = np.array([0.4, 0.8, 1.3])  # half a window at a mean, in widths: narrow for a peak, wide for a plateau
_SLICES = 48  # of the axis, for sums over windows; each is narrower than the least valley
_STRAND = 2.0  # components that are this much longer than wide make a curve, and no hill
EMPTY = 1e-100  # stands for a count of 0 under a logarithm


class Windows(NamedTuple):
    """What each window holds."""

    valleys: ndarray  # (V,)
    peaks: ndarray  # (2, reaches, 1): at the two means

    @classmethod
    def of(cls, below: ndarray) -> "Windows":
        """From what lies below each of an axis' edges."""
        marks = below[: len(_MARKS)]
        starts, stops = below[len(_MARKS) :].reshape(2, 2, -1, 1)
        return cls(np.maximum(marks[_STOPS] - marks[_STARTS], 0), np.maximum(stops - starts, 0))

    def depths(self, lengths: "Windows") -> ndarray:
        """Of each valley below each peak, in log-density, (2, reaches, V)."""
        return np.log(self.peaks / lengths.peaks + EMPTY) - np.log(self.valleys / lengths.valleys + EMPTY)


class Axis(NamedTuple):
    """The line from the first set's mean, at 0, to the second's, at 1."""

    origin: ndarray
    gap: ndarray
    direction: ndarray  # (Σ₁ + Σ₂)⁻¹ gap, scaled
    widths: ndarray  # (2,): of the two sets along it
    white: ndarray  # whitens the mean of their covariances

    @classmethod
    def of(cls, mixture: Gaussians, first: ndarray, second: ndarray) -> "Axis":
        one, other, form = mixture.pooled(first[None]), mixture.pooled(second[None]), mixture.estimable
        gap = other.means[0] - one.means[0]
        white = form.factors((one.covariances + other.covariances) / 2)[0]
        direction = form.whiten_back(white, form.whiten(white, gap[:, None]))[:, 0]
        direction /= max(direction @ gap, 1e-300)
        variances = form.seen_along(np.r_[one.covariances, other.covariances], direction[:, None])
        return cls(one.means[0], gap, direction, np.sqrt(variances.ravel()) + 1e-12, white)

    @property
    def separation(self) -> float:
        """The distance between the means, in widths."""
        return float(np.mean(self.widths**2) ** -0.5)

    @property
    def edges(self) -> ndarray:
        """The marks, then where the windows at the two means start, then where they stop."""
        means, reaches = np.array([[0], [1]]), np.outer(self.widths, _REACHES)
        return np.r_[_MARKS, (means - reaches).ravel(), (means + reaches).ravel()]

    @property
    def lengths(self) -> Windows:
        lengths = Windows.of(self.edges)
        return lengths._replace(peaks=lengths.peaks + EMPTY)


def distortion(axis: Axis, mixture: Gaussians, members: ndarray) -> ndarray | float:
    """How much deeper a bend makes each valley in the projection than it is along the ridge of the density.

    An arc crosses its chord's slices at a slant near its ends, so they hold more rows than those in the middle.
    """
    if not 1 < mixture.dim <= WIDEST_DENSE:
        return 0.0
    edges, lengths = axis.edges, axis.lengths
    cuts = np.linspace(edges.min(), edges.max(), _SLICES + 1)
    projected, ridge = (
        Windows.of(np.interp(edges, cuts, np.r_[0, heights.cumsum()])).depths(lengths)
        for heights in _slices(axis, mixture, members, (cuts[1:] + cuts[:-1]) / 2)
    )
    excess = projected - ridge
    # A broad hill beside a narrow one has an excess on its side and a lack on the other. That is no bend, and cancels.
    return np.maximum(excess if _is_a_strand(mixture[members]) else excess.mean(0), 0)


def _slices(axis: Axis, mixture: Gaussians, members: ndarray, places: ndarray) -> tuple[ndarray, ndarray]:
    """For the slice at each place: the members' mass in it, and the mixture's density where their ridge crosses it."""
    parts = mixture[members]
    slopes = parts.matrices @ axis.direction
    variances = slopes @ axis.direction + EMPTY
    offsets = places[:, None] - (parts.means - axis.origin) @ axis.direction
    masses = np.exp(-(offsets**2) / variances / 2) @ (parts.weights / np.sqrt(variances))
    crossings = parts.means + (offsets / variances)[..., None] * slopes
    ridge = log_density(mixture, crossings.reshape(-1, mixture.dim)).reshape(offsets.shape).max(1)
    return masses, np.exp(ridge - ridge.max())


def _is_a_strand(parts: Gaussians) -> bool:
    if len(parts) <= 2:  # each is then a hill of its own
        return False
    widths = np.sqrt(np.linalg.eigvalsh(parts.matrices)[:, -2:].clip(EMPTY))
    return bool(parts.normalised().weights @ np.log(widths[:, 1] / widths[:, 0]) > np.log(_STRAND))
