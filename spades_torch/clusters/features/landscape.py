"""A mixture's density as a landscape: the height of each component, and the saddles between neighbours."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.special import expit

from ...em.gaussians import Gaussians
from ...em.rows import Rows

_NEIGHBOURS = 7
_RIDGE_POINTS = 32
_RIDGE_REACH = 4  # in log-odds; beyond it the ridgeline is within 2% of a mean
_PAIRS_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class Landscape:
    """Heights are log-densities of the whole mixture."""

    mixture: Gaussians
    counts: ndarray  # (K,): the independent rows behind each component
    distances: ndarray  # (K, K): [j, i] is the squared distance of mean i as component j sees it
    pairs: ndarray  # (P, 2): neighbours, which connect all components
    heights: ndarray  # (K,): at the means
    saddles: ndarray  # (P,): the lowest point of each pair's ridgeline
    alone: ndarray  # (P,): the least share of the density along it that is the pair's own

    @classmethod
    def of(cls, mixture: Gaussians, counts: ndarray, partners: ndarray | None = None) -> "Landscape":
        """For at least two components. Each may be given a partner, (K,), beside its nearest."""
        distances = np.stack([_squared_distances(mixture, j) for j in range(len(mixture))])
        if mixture.dim == 1 and partners is None:  # so that a cluster is an interval
            pairs = np.sort(sliding_window_view(mixture.means[:, 0].argsort(kind="stable"), 2), 1)
        else:
            pairs = _neighbours(distances, partners)
        parts = np.array_split(pairs, len(pairs) // _PAIRS_AT_ONCE + 1)
        profiles, shares = np.concatenate([_profiles(mixture, part) for part in parts], 1)
        heights = np.empty(len(mixture))
        heights[pairs[:, 0]], heights[pairs[:, 1]] = profiles[:, 0], profiles[:, -1]
        return cls(mixture, counts, distances, pairs, heights, profiles.min(1), shares.min(1))

    @cached_property
    def gaps(self) -> ndarray:
        """Squared distances between the means, as the wider of each two sees them, (K, K)."""
        return np.minimum(self.distances, self.distances.T)

    @cached_property
    def dips(self) -> ndarray:
        """How far each saddle lies below the lower of its two means, (P,)."""
        return self.heights[self.pairs].min(1) - self.saddles


def _squared_distances(mixture: Gaussians, j: int) -> ndarray:
    return (mixture.form.whiten(mixture.factors_of(j), (mixture.means - mixture.means[j]).T) ** 2).sum(0)


def _neighbours(distances: ndarray, partners: ndarray | None) -> ndarray:
    """The nearest as the wider of two sees them, and as both do, so that wide components cannot crowd out the rest."""
    gaps = np.minimum(distances, distances.T)
    nearest = np.hstack([seen.argsort(1)[:, : _NEIGHBOURS + 1] for seen in (gaps, distances + distances.T)])
    return connected(nearest if partners is None else np.c_[nearest, partners], gaps)


def connected(nearest: ndarray, gaps: ndarray) -> ndarray:
    """Pairs, (P, 2): each component with these others, (K, m), and the closest that are needed to connect all."""
    close = np.c_[np.arange(len(gaps)).repeat(nearest.shape[1]), nearest.ravel()]
    spanning = np.transpose(minimum_spanning_tree(np.minimum(gaps, 1e300) + 1).nonzero())
    pairs = np.unique(np.sort(np.r_[close, spanning], 1), axis=0)
    return pairs[pairs[:, 0] < pairs[:, 1]]


def _profiles(mixture: Gaussians, pairs: ndarray) -> ndarray:
    """The mixture's log-density and the pair's share of it, (2, P, points), from the first mean to the second.

    The ridgeline holds every mode and saddle of the pair: x = (P₁ + t P₂)⁻¹ (P₁ μ₁ + t P₂ μ₂) for t in [0, ∞].
    """
    first, second = pairs.T
    gaps = mixture.means[second] - mixture.means[first]
    if mixture.tied:  # the ridgeline is straight
        ratios, basis = np.ones_like(gaps), None
    else:
        ratios, gaps, basis = mixture.form.pencil(mixture.covariances[first], mixture.covariances[second], gaps)
    logs = np.log(np.maximum(ratios, 1e-300))
    start, stop = np.minimum(logs.min(1), 0) - _RIDGE_REACH, np.maximum(logs.max(1), 0) + _RIDGE_REACH
    t = np.linspace(start, stop, _RIDGE_POINTS + 1, axis=1)
    t[:, 0], t[:, -1] = -np.inf, np.inf
    steps = expit(t[:, :, None] - logs[:, None]) * gaps[:, None]
    points = mixture.means[first, None] + (steps if basis is None else steps @ basis.transpose(0, 2, 1))
    density, shares = Rows.of(torch.from_numpy(points.reshape(-1, mixture.dim))).posterior(mixture)
    own = shares.gather(0, torch.from_numpy(pairs.T.repeat(t.shape[1], 1))).sum(0)
    return torch.stack([density, own]).numpy().reshape(2, *t.shape)
