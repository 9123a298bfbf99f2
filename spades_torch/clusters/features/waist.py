"""How far two whole groups of components thin out between them, seen along the line that parts them best.

A single joint knows only the two components that meet there. A broad, shallow valley between two large populations
shows far more clearly in all of their rows. That dip is their *neck*. But so seen, the halves of a ring have one too.
Their *waist* is what the neck has beyond their bend, which is the density that a Gaussian for each would lose.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...compiled import jit
from ...compiled.gaussian import cholesky_in_place
from ...em.gaussians import Gaussians
from .lines import Lines

_STEPS = 12  # from one group's mean to the other's
_BLUR = 0.75 / _STEPS  # so that no narrow component falls between two steps
_DOUBT = 3  # rows that the pooled covariance counts for, so that a component of very few is no spike
_LEAST_VARIANCE = 1e-6  # in the neighbours' metric, for axes along which no component varies


class Shapes(NamedTuple):
    """Of the components."""

    counts: ndarray  # (K,)
    means: ndarray  # (K, d)
    covariances: ndarray  # (K, d, d)
    log_volumes: ndarray  # (K,): half of the log-determinants

    @classmethod
    def of(cls, mixture: Gaussians, counts: ndarray, shown: float = 1.0) -> "Shapes":
        """If the rows showed just this share of the squared distances between the means."""
        covariances = np.array(mixture.matrices, order="C")
        means = np.array(mixture.means * math.sqrt(shown), order="C")
        return cls(np.maximum(counts, 1e-9), means, covariances, np.linalg.slogdet(covariances)[1] / 2)

    @classmethod
    def seen(cls, lines: Lines, counts: ndarray) -> "Shapes":
        """From the rows on their leading axes. Bends cannot be told there, so no two groups have a waist."""
        rows, means, covariances = lines.on_leading_axes().moments(np.arange(len(counts)))
        pooled = np.average(covariances, 0, rows) + _LEAST_VARIANCE * np.eye(means.shape[1])
        own = (rows / (rows + _DOUBT))[:, None, None]
        steadied = own * covariances + (1 - own) * pooled
        return cls(np.maximum(counts, 1e-9), means, steadied, np.full(len(counts), -np.inf))


class Room(NamedTuple):
    """For the workings of `neck_and_waist`, which cannot allocate."""

    counts: ndarray  # (2,)
    means: ndarray  # (2, d)
    pooled: ndarray  # (d, d)
    line: ndarray  # (d,)
    heights: ndarray  # (steps + 1,)

    @classmethod
    def of(cls, shapes: Shapes) -> "Room":
        d = shapes.means.shape[1]
        return cls(np.empty(2), np.empty((2, d)), np.empty((d, d)), np.empty(d), np.empty(_STEPS + 1))


@jit.inlined
def neck_and_waist(shapes: Shapes, owners: ndarray, a: int, b: int, room: Room) -> tuple[float, float]:
    """In log-density. `owners`, (K,), are the components' groups."""
    own_volume = _gather(shapes, owners, a, b, room)
    if not cholesky_in_place(room.pooled):
        return 0.0, 0.0
    bend = -own_volume
    for column in range(len(room.line)):
        bend += math.log(room.pooled[column, column])
    _aim(room)
    _project(shapes, owners, a, b, room)
    neck = _deepest(room.heights)
    return neck, max(neck - max(bend, 0.0), 0.0)


@jit.inlined
def _gather(shapes: Shapes, owners: ndarray, a: int, b: int, room: Room) -> float:
    """Fill in the groups' counts, means and mean covariance. Returns their mean log-volume as mixtures, at most."""
    d, volume = len(room.line), 0.0
    room.counts[:], room.means[:], room.pooled[:] = 0.0, 0.0, 0.0
    for k in range(len(owners)):
        if owners[k] in (a, b):
            side = int(owners[k] == b)
            room.counts[side] += shapes.counts[k]
            for i in range(d):
                room.means[side, i] += (shapes.means[k, i] - room.means[side, i]) * shapes.counts[k] / room.counts[side]
    for k in range(len(owners)):
        if owners[k] in (a, b):
            side = int(owners[k] == b)
            share = shapes.counts[k] / room.counts[side]
            volume += share / 2 * (shapes.log_volumes[k] - math.log(share))
            for i in range(d):
                for j in range(i + 1):
                    between = (shapes.means[k, i] - room.means[side, i]) * (shapes.means[k, j] - room.means[side, j])
                    room.pooled[i, j] += share / 2 * (shapes.covariances[k, i, j] + between)
    return volume


@jit.inlined
def _aim(room: Room) -> None:
    """Fisher's line, from the pooled Cholesky factor. It is scaled so that the means lie 1 apart."""
    line, factor, length = room.line, room.pooled, 1e-300
    for i in range(len(line)):
        line[i] = room.means[1, i] - room.means[0, i]
        for j in range(i):
            line[i] -= factor[i, j] * line[j]
        line[i] /= factor[i, i]
        length += line[i] ** 2
    for i in range(len(line) - 1, -1, -1):
        line[i] /= length
        for j in range(i + 1, len(line)):
            line[i] -= factor[j, i] * line[j]
        line[i] /= factor[i, i]


@jit.inlined
def _project(shapes: Shapes, owners: ndarray, a: int, b: int, room: Room) -> None:
    """The density of both groups' rows on the line."""
    room.heights[:] = 1e-300
    for k in range(len(owners)):
        if owners[k] in (a, b):
            place, variance = 0.0, _BLUR**2
            for i in range(len(room.line)):
                place += room.line[i] * (shapes.means[k, i] - room.means[0, i])
                for j in range(len(room.line)):
                    variance += room.line[i] * room.line[j] * shapes.covariances[k, i, j]
            peak = shapes.counts[k] / math.sqrt(variance)
            for step in range(_STEPS + 1):
                room.heights[step] += peak * math.exp(-((step / _STEPS - place) ** 2) / (2 * variance))


@jit.inlined
def _deepest(heights: ndarray) -> float:
    """The logarithm of the largest factor by which the heights fall and then rise again."""
    ratio = 1.0
    for low in range(1, _STEPS):
        left, right = 0.0, 0.0
        for step in range(low):
            left = max(left, heights[step])
        for step in range(low + 1, _STEPS + 1):
            right = max(right, heights[step])
        ratio = max(ratio, min(left, right) / heights[low])
    return math.log(ratio)
