"""The covariance structures that EM fits, and the M-step that they share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .forms import DENSE, DIAGONAL, Estimable
from .gaussians import Gaussians, tie
from .rows import Moments


class Limits(NamedTuple):
    """What keeps covariances proper, for each standardised column, (d,)."""

    floor: ndarray  # the least variance, which the column's resolution sets
    unit: ndarray  # the variances of a Gaussian that is round in the user's units


@dataclass(frozen=True)
class Structure:
    """A form, and what its components share."""

    name: str
    form: Estimable
    tied: bool = False
    round: bool = False

    def shape_parameters(self, d: int) -> int:
        """The free parameters of one covariance."""
        return 1 if self.round else self.form.parameters(d)

    def own_parameters(self, d: int) -> int:
        """The parameters that each component adds: weight, mean and any covariance of its own."""
        return 1 + d + (0 if self.tied else self.shape_parameters(d))

    def parameters(self, k: int, d: int) -> int:
        return k * self.own_parameters(d) - 1 + (self.shape_parameters(d) if self.tied else 0)

    def supported(self, k: int, d: int, n: float) -> bool:
        return self.form.supported(k, 1 if self.tied else k, d, n)

    def maximise(self, moments: Moments, limits: Limits, typical: ndarray | None = None) -> Gaussians:
        """The M-step. A component with few rows is drawn towards `typical` variances, by default the others'."""
        counts, scatter = moments.counts, moments.scatter_in(self.form)
        if self.tied:
            shared = self._constrain(scatter.sum(0, keepdims=True) / counts.sum(), limits)
            covariances = tie(shared[0], len(counts))
        else:
            prior = self.form.of_variances(typical_variances(moments, limits) if typical is None else typical)
            pull = _pull(moments.evidence, moments.means.shape[1]).reshape(-1, *[1] * prior.ndim)
            # So few rows also leave the mean and the width in doubt, and new rows spread about that much more.
            own = scatter * ((1 + 2 * pull) / counts.reshape(pull.shape))
            covariances = self._constrain(own + pull * prior, limits)
        return Gaussians(counts / counts.sum(), moments.means, covariances, self.form)

    def _constrain(self, covariances: ndarray, limits: Limits) -> ndarray:
        if not self.round:
            return self.form.above(covariances, limits.floor)
        radius = (covariances / limits.unit).mean(1, keepdims=True)
        return np.maximum(radius, (limits.floor / limits.unit).max()) * limits.unit


STRUCTURES = {
    structure.name: structure
    for structure in (
        Structure("tied_spherical", DIAGONAL, tied=True, round=True),
        Structure("spherical", DIAGONAL, round=True),
        Structure("diag", DIAGONAL),
        Structure("tied", DENSE, tied=True),
        Structure("full", DENSE),
    )
}
# Fitted as one of the above within a subspace (`columns.subspace`), and held in the form `LowRank`.
LOW_RANK = "low_rank"
# Fitted as a partition of the rows (`blending`), and held in the form `Blended`.
BLENDED = "blended"
STRUCTURE_NAMES = (*STRUCTURES, BLENDED, LOW_RANK)


@dataclass(frozen=True, kw_only=True)
class BlendedStructure(Structure):
    """What EM can do with a blended mixture: move its weights and means. `form` is that of the moments it needs."""

    held: Gaussians
    effective_parameters: int

    @classmethod
    def of(cls, mixture: Gaussians, effective_parameters: int) -> "BlendedStructure":
        return cls(BLENDED, DIAGONAL, held=mixture, effective_parameters=effective_parameters)

    def own_parameters(self, d: int) -> int:
        return 0

    def parameters(self, k: int, d: int) -> int:
        return self.effective_parameters

    def maximise(self, moments: Moments, limits: Limits, typical: ndarray | None = None) -> Gaussians:
        return Gaussians(moments.counts / moments.counts.sum(), moments.means, self.held.covariances, self.held.form)


def _pull(evidence: ndarray, d: int) -> ndarray:
    """The share of each covariance that is the typical one.

    One typical row stops a handful of rows from collapsing to a spike. It fades as the rows grow in number, so that
    a well-supported component may be far narrower than the rest.
    """
    handful = 4 * d + 8
    prior_rows = 1 / (1 + (evidence / handful) ** 4)
    return prior_rows / (evidence + prior_rows)


def typical_variances(moments: Moments, limits: Limits) -> ndarray:
    """The components' geometric mean variances, (d,), which neither a vast component nor a point mass can drag."""
    variances = np.maximum(moments.scatter_in(DIAGONAL) / moments.counts[:, None], limits.floor)
    say = moments.counts[:, None] * np.where(variances > limits.floor, 1, 1e-9)
    return np.exp((say * np.log(variances)).sum(0) / say.sum(0))
