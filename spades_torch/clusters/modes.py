"""Group components into clusters: hills of the density with a real dip between them.

Real clusters are seldom Gaussian, so the best density has more components than the data have clusters.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy.special import expit

from ..em.gaussians import Gaussians
from ..em.rows import Rows

_LEAST_DIP = 0.1  # in log-density: the saddle must be about a tenth lower than the lower peak
_CLEAR_DIP = 2.0
# Between those two, a dip beside a hill of m rows must have m × depth² above this times log n. Filling a shallower
# one would gain less than a component costs, so it may be noise, or the ripple of Gaussians that tile a plateau.
_RIPPLE = 10.0
_NEIGHBOURS = 8
_RIDGE_POINTS = 48


class Clusters(NamedTuple):
    of_component: ndarray  # (K,): each component's cluster
    votes: ndarray  # (K,): False for components whose rows go to whichever cluster explains them best


def group(mixture: Gaussians, counts: ndarray) -> Clusters:
    """Flood the density from the top, and join two hills where they meet unless the lower one stands out.

    It stands out if its dip is more than a ripple, and if its rows times that depth pay the BIC cost of a mean.
    `counts` is the number of independent rows behind each component, (K,).
    """
    k = len(mixture)
    label, votes = np.arange(k), np.ones(k, bool)
    if k == 1:
        return Clusters(label, votes)
    distances = np.stack([_squared_distances(mixture, j) for j in range(k)])  # [j, i]: mean i as component j sees it
    nearest = np.minimum(distances, distances.T).argsort(1)[:, : _NEIGHBOURS + 1]
    pairs = np.unique(np.sort(np.c_[np.arange(k).repeat(nearest.shape[1]), nearest.ravel()], 1), axis=0)
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    profiles = np.concatenate([_profiles(mixture, part) for part in np.array_split(pairs, len(pairs) // 256 + 1)])
    height = np.empty(k)
    height[pairs[:, 0]], height[pairs[:, 1]] = profiles[:, 0], profiles[:, -1]
    peak, log_n = height.copy(), math.log(max(counts.sum(), 2))
    for edge in np.argsort(-profiles.min(1), kind="stable"):
        low, high = sorted(label[pairs[edge]], key=lambda hill: peak[hill])
        if low == high:
            continue
        depth = peak[low] - profiles[edge].min()
        rows, lighter = min((counts[label == hill].sum() + 1e-9, hill) for hill in (low, high))
        ripple = np.clip(math.sqrt(_RIPPLE * log_n / rows), _LEAST_DIP, _CLEAR_DIP)
        if depth < ripple or rows * depth < (mixture.dim + 1) * log_n / 2:
            if depth >= _CLEAR_DIP:  # too few rows for a cluster, and no part of this one
                votes[label == lighter] = False
            label[label == low] = high
            peak[high] = max(peak[high], profiles[edge].max())

    tops = np.array(
        [max(np.flatnonzero((label == hill) & votes), key=lambda j: height[j]) for hill in np.unique(label)]
    )
    # A background component, whose bulk covers the top of another cluster, says nothing of where a row belongs.
    covers = ((distances[:, tops] < mixture.dim + 1) & (label[:, None] != label[tops])).any(1)
    covers[tops] = False
    return Clusters(renumber(label)[0], votes & ~covers)


def renumber(labels: ndarray) -> tuple[ndarray, ndarray]:
    """Labels numbered 0, 1, … in order of first appearance, and the old label of each new one."""
    old, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return first.argsort().argsort()[inverse], old[first.argsort()]


def _squared_distances(mixture: Gaussians, j: int) -> ndarray:
    return (mixture.form.whiten(mixture.factors_of(j), (mixture.means - mixture.means[j]).T) ** 2).sum(0)


def _profiles(mixture: Gaussians, pairs: ndarray) -> ndarray:
    """The mixture's log-density along each pair's ridgeline, from the first mean to the second, (P, points).

    The ridgeline holds every mode and saddle of the pair: x = (P₁ + t P₂)⁻¹ (P₁ μ₁ + t P₂ μ₂) for t in [0, ∞].
    """
    first, second = pairs.T
    gaps = mixture.means[second] - mixture.means[first]
    if mixture.tied:  # the ridgeline is straight
        ratios, basis = np.ones_like(gaps), None
    else:
        ratios, gaps, basis = mixture.estimable.pencil(mixture.covariances[first], mixture.covariances[second], gaps)
    logs = np.log(np.maximum(ratios, 1e-300))
    t = np.linspace(np.minimum(logs.min(1), 0) - 4, np.maximum(logs.max(1), 0) + 4, _RIDGE_POINTS, axis=1)
    t[:, 0], t[:, -1] = -np.inf, np.inf
    steps = expit(t[:, :, None] - logs[:, None]) * gaps[:, None]
    points = mixture.means[first, None] + (steps if basis is None else steps @ basis.transpose(0, 2, 1))
    return Rows.of(torch.from_numpy(points.reshape(-1, mixture.dim))).log_density(mixture).numpy().reshape(t.shape)
