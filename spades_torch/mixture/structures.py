"""The five covariance structures, and the M-step that they share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .expectation import MAX_DENSE_VALUES
from .gaussians import Gaussians, embed, tie, whiten
from .rows import Moments


class Limits(NamedTuple):
    """What keeps covariances proper, for each standardised column, (d,)."""

    floor: ndarray  # the least variance, which the column's resolution sets
    unit: ndarray  # the variances of a Gaussian that is round in the user's units


@dataclass(frozen=True)
class Structure:
    name: str
    tied: bool = False
    dense: bool = False
    round: bool = False

    def shape_parameters(self, d: int) -> int:
        """The free parameters of one covariance."""
        return d * (d + 1) // 2 if self.dense else 1 if self.round else d

    def own_parameters(self, d: int) -> int:
        """The parameters that each component adds: weight, mean and any covariance of its own."""
        return 1 + d + (0 if self.tied else self.shape_parameters(d))

    def parameters(self, k: int, d: int) -> int:
        return k * self.own_parameters(d) - 1 + (self.shape_parameters(d) if self.tied else 0)

    def supported(self, k: int, d: int, n: float) -> bool:
        """Whether it fits in memory and n rows can estimate it: a singular matrix would fake a huge likelihood."""
        return not self.dense or (n - k >= 1.5 * d * (1 if self.tied else k) and 8 * k * d * d <= MAX_DENSE_VALUES)

    def maximise(self, moments: Moments, limits: Limits, typical: ndarray | None = None) -> Gaussians:
        """The M-step. A component with few rows is drawn towards `typical` variances, by default the others'."""
        counts = moments.counts
        scatter = moments.scatter if self.dense else moments.diagonal
        if self.tied:
            covariances = tie(self._constrain(scatter.sum(0, keepdims=True) / counts.sum(), limits)[0], len(counts))
        else:
            if typical is None:
                typical = typical_variances(moments, limits)
            # One typical row stops a handful of rows from collapsing to a spike. It fades as the rows grow in
            # number, so that a well-supported component may be far narrower than the rest.
            evidence = moments.evidence
            pull = 1 / (1 + (evidence / (4 * len(typical) + 8)) ** 4)
            pull = (pull / (evidence + pull)).reshape(-1, *[1] * (scatter.ndim - 1))
            prior = np.diag(typical) if self.dense else typical
            covariances = self._constrain(scatter * ((1 - pull) / counts.reshape(pull.shape)) + pull * prior, limits)
        return Gaussians(counts / counts.sum(), moments.means, covariances)

    def _constrain(self, covariances: ndarray, limits: Limits) -> ndarray:
        if self.dense:
            return _above_floor(covariances, limits.floor)
        if self.round:
            radius = (covariances / limits.unit).mean(1, keepdims=True)
            return np.maximum(radius, (limits.floor / limits.unit).max()) * limits.unit
        return np.maximum(covariances, limits.floor)


STRUCTURES = {
    structure.name: structure
    for structure in (
        Structure("tied_spherical", tied=True, round=True),
        Structure("spherical", round=True),
        Structure("diag"),
        Structure("tied", tied=True, dense=True),
        Structure("full", dense=True),
    )
}


def typical_variances(moments: Moments, limits: Limits) -> ndarray:
    """The components' geometric mean variances, (d,), which neither a vast component nor a point mass can drag."""
    variances = np.maximum(moments.diagonal / moments.counts[:, None], limits.floor)
    say = moments.counts[:, None] * np.where(variances > limits.floor, 1, 1e-9)
    return np.exp((say * np.log(variances)).sum(0) / say.sum(0))


def _above_floor(covariances: ndarray, floor: ndarray) -> ndarray:
    """The likeliest matrices that exceed diag(floor) and are safely positive definite in float64."""
    floors = np.maximum(floor, 1e-11 * covariances.diagonal(axis1=1, axis2=2))
    low = np.isnan(whiten(covariances - embed(floors))[:, 0, 0])
    if low.any():
        root = np.sqrt(floors[low])
        scale = root[:, :, None] * root[:, None]
        values, vectors = np.linalg.eigh(covariances[low] / scale)
        covariances[low] = (vectors * np.maximum(values, 1)[:, None]) @ vectors.transpose(0, 2, 1) * scale
    return covariances
