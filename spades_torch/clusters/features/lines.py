"""What the rows of two groups look like on the line that parts them best."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...data.arrays import to_numpy
from ...em.forms import DENSE
from ...em.forms.spikes import like
from ...neighbours.metric import on_leading_axes
from .cloud import Cloud

_WIDEST_TILTED = 24  # in more columns the line heeds only the variances: correlations would mostly be noise
_DOUBT = 20  # rows; with so few, the columns' variances are half believed
_BINS = 32  # from one mean to the other. As many lie beyond each.
_HALF_WINDOWS = (1, 2, 3, 5, 8)  # in bins
_BY_CHANCE = 1.5  # the z-score that the best of these windows has on a level density
_PAIRS_AT_ONCE = 128


class Look(NamedTuple):
    """Of P pairs, each (P,)."""

    separation: ndarray  # the distance between the means, in widths
    depth: ndarray  # of the clearest dip, in log-density, less what chance explains
    z: ndarray  # its z-score


class Lines:
    """The rows of each component of a cloud are a group."""

    def __init__(self, cloud: Cloud) -> None:
        self.cloud, self.points, self.labels = cloud, cloud.points, cloud.labels
        rows, self.tilted = cloud.points.double(), cloud.points.shape[1] <= _WIDEST_TILTED
        squares = (rows[:, :, None] * rows[:, None]).flatten(1) if self.tilted else rows.square()
        terms = torch.cat([torch.ones_like(rows[:, :1]), rows, squares], 1).mul_(cloud.evidence[:, None])
        self._sums = to_numpy(terms.new_zeros(len(cloud.shares), terms.shape[1]).index_add_(0, cloud.labels, terms))

    def on_leading_axes(self) -> "Lines":
        """In few enough columns to heed their correlations."""
        return self if self.tilted else Lines(replace(self.cloud, points=on_leading_axes(self.points, _WIDEST_TILTED)))

    def moments(self, groups: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """The rows, (...,), means, (..., d), and covariances, (..., d, d), or only their diagonals, (..., d)."""
        d, sums = self.points.shape[1], self._sums[groups]
        rows = np.maximum(sums[..., 0], 1e-9)
        means, squares = sums[..., 1 : 1 + d] / rows[..., None], sums[..., 1 + d :] / rows[..., None]
        if self.tilted:
            return rows, means, squares.reshape(*rows.shape, d, d) - means[..., None] * means[..., None, :]
        return rows, means, squares - means**2

    def variances(self, covariances: ndarray) -> ndarray:
        return (covariances.diagonal(axis1=-2, axis2=-1) if self.tilted else covariances).clip(1e-9)

    def look(self, pairs: ndarray) -> Look:
        parts = np.array_split(pairs, len(pairs) // _PAIRS_AT_ONCE + 1)
        return Look(*np.concatenate([self._look(part) for part in parts], 1))

    def _look(self, pairs: ndarray) -> ndarray:
        rows, sides, places = self._places(pairs)
        pair, weights, width = sides // 2, self.cloud.weights[rows], 3 * _BINS + 2  # the end bins take all rows beyond
        bins = ((places + 1) * _BINS + 1).clamp_(0, width - 1).long().add_(pair, alpha=width)
        masses = to_numpy(weights.new_zeros(len(pairs) * width).index_add_(0, bins, weights).view(-1, width))
        counts = masses * (self._sums[pairs, 0].sum(1) / np.maximum(masses.sum(1), 1e-300))[:, None]
        return np.stack([self._separations(rows, sides, places, len(pairs)), *_dips(counts[:, 1:-1])])

    def _places(self, pairs: ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """The pairs' rows; twice their pair's number, plus 1 on its second side; and their places on its line."""
        directions, shifts = self._axes(pairs)
        ends = like(self.labels, pairs)
        pair, rows = ((self.labels == ends[:, :1]) | (self.labels == ends[:, 1:])).nonzero().T
        sides = 2 * pair + (self.labels[rows] == ends[pair, 1])
        places = (like(rows, directions).float() @ self.points.T)[pair, rows] + like(rows, shifts.ravel())[sides]
        return rows, sides, places

    def _separations(self, rows: Tensor, sides: Tensor, places: Tensor, count: int) -> ndarray:
        weights = self.cloud.evidence[rows]
        terms = torch.stack([weights, weights * places, weights * places.square()], 1)
        sums = to_numpy(terms.new_zeros(2 * count, 3).index_add_(0, sides, terms)).reshape(-1, 2, 3)
        means, squares = (sums[..., power] / np.maximum(sums[..., 0], 1e-9) for power in (1, 2))
        widths = np.sqrt(np.maximum(squares - means**2, 1e-6).mean(1))
        return np.maximum(means[:, 1] - means[:, 0], 0) / widths * (sums[..., 0].min(1) > 1e-9)

    def _axes(self, pairs: ndarray) -> tuple[ndarray, ndarray]:
        """Directions, (P, d), and each side's shift, (P, 2), that put the means at 0 and 1.

        A row draws its own group's mean towards itself, which in many columns parts any two groups. The shifts take
        that back.
        """
        rows, means, covariances = self.moments(pairs)
        gaps, total = means[:, 1] - means[:, 0], rows.sum(1, keepdims=True)
        pooled, doubt = self.variances(covariances).mean(1), _DOUBT / (_DOUBT + total)
        steadied = pooled ** (1 - doubt) * pooled.mean(1, keepdims=True) ** doubt
        directions, pulls = gaps / steadied, (self.variances(covariances) / steadied[:, None]).sum(2)
        if self.tilted:
            noise = np.clip(2 * gaps.shape[1] / total, 1e-6, 1)[..., None]  # what so few rows cannot vouch for
            precisions = np.linalg.inv((1 - noise) * covariances.mean(1) + noise * DENSE.of_variances(steadied))
            directions = np.einsum("pij,pj->pi", precisions, gaps)
            pulls = np.einsum("pij,psij->ps", precisions, covariances)
        lengths = np.maximum((directions * gaps).sum(1, keepdims=True), 1e-12)
        shifts = pulls / np.maximum(rows - 1, 1) * [1, -1] - (directions * means[:, 0]).sum(1, keepdims=True)
        return directions / lengths, shifts / lengths


def _dips(counts: ndarray) -> tuple[ndarray, ndarray]:
    """For histograms, (P, bins): the window between the means that lies most clearly below one on each side."""
    below, peaks, valleys = np.c_[np.zeros(len(counts)), counts.cumsum(1)], [], []
    for half in _HALF_WINDOWS:
        windows, between = below[:, 2 * half :] - below[:, : -2 * half], slice(_BINS - half, 2 * _BINS + 1 - half)
        left, right = np.maximum.accumulate(windows, 1), np.maximum.accumulate(windows[:, ::-1], 1)[:, ::-1]
        peaks.append(np.minimum(left, right)[:, between])
        valleys.append(windows[:, between])
    peak, valley = np.hstack(peaks) + 3 / 8, np.hstack(valleys) + 3 / 8  # Anscombe's, for counts
    scores = np.sqrt(2 * peak) - np.sqrt(2 * valley)
    z, best = scores.max(1), (np.arange(len(counts)), scores.argmax(1))
    return np.log(peak[best] / valley[best]) * (1 - (_BY_CHANCE / np.maximum(z, _BY_CHANCE)) ** 2), z
