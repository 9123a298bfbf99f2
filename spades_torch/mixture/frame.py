"""The coordinates that the search works in, chosen from a sample so that awkward data look ordinary."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..compiled.gaussian import WIDEST_DENSE
from ..data.arrays import to_numpy
from .gaussians import Gaussians
from .structures import STRUCTURES, Limits, Structure

_STRAYS = 2  # up to this many rows on each side of a column may be outliers; more can be a component
_REMOTE = 1e100  # standardised values are cut off here, so that their squares stay finite


@dataclass(frozen=True, eq=False)
class Frame:
    """Centred and scaled columns, without those that are constant or linear in the others."""

    centre: ndarray  # (D,), in the user's units
    scale: ndarray  # (D,)
    floor: ndarray  # (D,): the least variance, standardised
    kept: ndarray  # (d,): the columns that the search sees
    loading: ndarray  # (D − d, d): the other standardised columns in terms of the kept ones
    low: ndarray  # (d,): the box that holds all rows but strays, standardised
    high: ndarray
    background: ndarray  # (): the standardised log-density below which a row is an outlier

    @classmethod
    def of(cls, rows: Tensor, weights: Tensor, drop_collinear: bool) -> "Frame":
        """From distinct rows, (s, D), whose weights sum to the sample size."""
        n = float(weights.sum())
        centre, scale, step, low, high = _describe(rows, weights, n)
        varies = scale > 0
        if not varies.any():
            cause = "there is only 1 sample" if n <= 1 else f"all {n:.0f} rows are equal"
            raise ValueError(f"No mixture can be fitted: {cause}. It needs at least two different rows.")
        extreme = varies & ~((scale > 1e-145) & (scale < 1e145))
        if extreme.any():
            j = int(extreme.argmax())
            raise ValueError(
                f"Column {j} has a spread of {scale[j]:.1e}, whose square float64 cannot hold: rescale it."
            )
        scale = np.where(varies, scale, np.maximum(np.exp(np.log(scale[varies]).mean()), 1e-6 * np.abs(centre)))
        # Gaussians of width σ on the points of a grid ripple by 2 exp(−2π²σ²/step²). At this width the ripple
        # adds less than a component costs, so rounded data get no spike on each value.
        floor = (step / scale) ** 2 * max(0.25, math.log(n) / (2 * math.pi**2))
        floor = np.where(varies, np.maximum(floor, 1e-24), 1e-8)
        kept = np.flatnonzero(varies)
        loading = np.zeros((len(centre) - len(kept), len(kept)))
        if drop_collinear and 1 < len(kept) < min(len(rows) / 2, WIDEST_DENSE + 1):
            precision = 2e-7 * (np.abs(centre) / scale + 4)  # float32 rounding of each standardised column
            z = _standardise(rows, centre, scale)[:, torch.from_numpy(kept).to(rows.device)]
            free, linear = _independent(z, precision[kept])
            middle = to_numpy(z.mean(0))
            centre[kept] += (middle - linear @ middle[free]) * scale[kept]  # leaves the relations no intercept
            loading = np.zeros((len(centre), len(free)))
            loading[kept], kept = linear, kept[free]
            loading = np.delete(loading, kept, 0)
        low, high = ((edge - centre)[kept] / scale[kept] for edge in (low, high))
        # An outlier is rarer than one row in 1000 n spread evenly over the box.
        background = -np.log(np.maximum(high - low, 1) + 6 * np.sqrt(floor[kept])).sum() - math.log(1000 * n)
        background -= len(kept) / 2 if n < 1000 else 0  # few rows understate the box
        return cls(centre, scale, floor, kept, loading, low, high, np.array(background))

    @property
    def dim(self) -> int:
        return len(self.kept)

    @property
    def limits(self) -> Limits:
        scale = self.scale[self.kept]
        return Limits(self.floor[self.kept], np.clip(np.exp(np.log(scale).mean()) / scale, 1e-60, 1e60) ** 2)

    @property
    def log_volume(self) -> float:
        """Subtract this from a log-density in the frame to get one in the user's units."""
        dropped = np.delete(self.floor, self.kept)
        return float(np.log(self.scale).sum() + np.log(2 * math.pi * dropped).sum() / 2)

    def standardise(self, rows: Tensor) -> Tensor:
        """(n, D) in the user's units to (n, d)."""
        if self.dim < len(self.centre):
            rows = rows[:, torch.from_numpy(self.kept).to(rows.device)]
        return _standardise(rows, self.centre[self.kept], self.scale[self.kept])

    def is_near(self, z: Tensor) -> Tensor:
        """False for standardised rows so far outside the box that they would wreck any first guess, (n,)."""
        low, high = (torch.from_numpy(edge).to(z.device) for edge in (self.low, self.high))
        margin = 3 * (high - low).clamp(min=1)
        return ((z >= low - margin) & (z <= high + margin)).all(1)

    def outer(self, structure: Structure) -> Structure:
        """What a structure amounts to once collinear columns are back."""
        return STRUCTURES["tied" if structure.tied else "full"] if self.loading.any() else structure

    def restore(self, mixture: Gaussians, structure: Structure) -> tuple[Gaussians, Structure]:
        """The mixture in the user's units and columns, and the structure that it has there."""
        width = len(self.centre)
        dropped = np.delete(np.arange(width), self.kept)
        means = np.zeros((len(mixture), width))
        means[:, self.kept], means[:, dropped] = mixture.means, mixture.means @ self.loading.T
        structure, own = self.outer(structure), mixture.distinct_covariances
        if structure.dense:
            covariances = own if mixture.dense else mixture.matrices[: len(own)]
            if len(dropped):
                lift = np.zeros((width, self.dim))
                lift[self.kept, np.arange(self.dim)], lift[dropped] = 1, self.loading
                covariances = lift @ covariances @ lift.T
                covariances[:, dropped, dropped] += np.maximum(
                    self.floor[dropped], 1e-9 * covariances[:, dropped, dropped]
                )
            covariances = (covariances + covariances.transpose(0, 2, 1)) / 2 * np.outer(self.scale, self.scale)
        elif structure.round:
            covariances = (own[:, :1] * self.scale[self.kept[0]] ** 2).repeat(width, 1)
        else:
            covariances = np.tile(self.floor, (len(own), 1))
            covariances[:, self.kept] = own
            covariances *= self.scale**2
        return mixture.with_covariances(covariances, means * self.scale + self.centre), structure

    def to_tensors(self) -> dict[str, Tensor]:
        return {field.name: torch.from_numpy(getattr(self, field.name).copy()) for field in fields(self)}

    @classmethod
    def from_tensors(cls, tensors: dict[str, Any]) -> "Frame":
        return cls(**{name: to_numpy(value) for name, value in tensors.items()})


def _standardise(rows: Tensor, centre: ndarray, scale: ndarray) -> Tensor:
    centred = rows - torch.from_numpy(centre).to(rows.device)
    return centred.div_(torch.from_numpy(scale).to(rows.device)).clamp_(-_REMOTE, _REMOTE)


def _describe(rows: Tensor, weights: Tensor, n: float) -> ndarray:
    """Each column's median, robust spread, resolution, and least and greatest value but for strays, (5, D)."""
    strays = _STRAYS if n >= 30 else 1 if n >= 10 else 0
    marks = weights.new_tensor([strays, 0.1 * n, 0.5 * n, 0.9 * n, n - strays])
    marks += weights.new_tensor([1, 1, 1, -1, -1]) * 1e-9 * n
    described = []
    for column in rows.T:
        values, order = column.sort()
        values, repeats = values.unique_consecutive(return_counts=True)
        below = weights[order].cumsum(0)[repeats.cumsum(0) - 1]
        low, lower, median, upper, high = values[torch.searchsorted(below, marks).clamp(max=len(values) - 1)]
        spans = torch.stack([(upper - lower) / 2.56, (high - low) / 4, (values[-1] - values[0]) / 4])
        spread = spans[(spans > 0).int().argmax()]
        step = _resolution(values, below.diff(prepend=below.new_zeros(1)))
        described.append(torch.stack([median, spread, step.minimum(4 * spread), low, high]))
    return to_numpy(torch.stack(described, 1))


def _resolution(values: Tensor, counts: Tensor) -> Tensor:
    """The usual gap between a column's sorted distinct values: its grid step, if it was rounded."""
    if len(values) < 2:
        return values.new_zeros(())
    # A gap counts for the lighter of its two ends, so that one point mass or one outlier has little say.
    gaps, mass = values.diff(), torch.minimum(counts[1:], counts[:-1])
    step = _quantile(gaps, mass, 0.5 * float(mass.sum()))
    off_grid = ((gaps / gaps.min()) - (gaps / gaps.min()).round()).abs().max() > 0.05
    if len(values) <= 6 and off_grid and counts.min() >= 5:  # a few point masses, not a rounded quantity
        return gaps.min() / 100
    # A grid may be uneven, as logarithms of counts are. Its coarse end sets the step, if that holds 2% of the rows.
    alike = (gaps[1:] / gaps[:-1]).log().abs() < 1
    on_grid = (torch.cat([alike, alike[:0].new_zeros(1)]) | torch.cat([alike[:0].new_zeros(1), alike])) & (mass >= 5)
    excess = float(mass[on_grid].sum() - 0.02 * counts.sum())
    return step.maximum(_quantile(gaps[on_grid], mass[on_grid], excess)) if excess > 0 else step


def _quantile(values: Tensor, mass: Tensor, below: float) -> Tensor:
    values, order = values.sort()
    return values[torch.searchsorted(mass[order].cumsum(0), below * (1 - 1e-9))]


def _independent(z: Tensor, precision: ndarray) -> tuple[ndarray, ndarray]:
    """The columns of z, (s, d), that are not linear in earlier ones, (f,), and all columns in terms of them, (d, f)."""
    d = z.shape[1]
    centred = z - z.mean(0)
    rest = to_numpy(centred.T @ centred) / len(z)
    covariance, everything = rest.copy(), (np.arange(d), np.eye(d))
    widths = np.sqrt(covariance.diagonal())
    if np.linalg.eigvalsh(covariance / np.outer(widths, widths))[0] > 1e-5:
        return everything
    free = []
    for j in range(d):
        if rest[j, j] > 1e-12 * covariance[j, j] + (10 * precision.max()) ** 2:
            free.append(j)
            rest -= np.outer(rest[j], rest[j] / rest[j, j])
    if not free:
        return everything
    loading = np.linalg.lstsq(covariance[np.ix_(free, free)], covariance[free], rcond=None)[0].T
    # Far rows can make unrelated columns look collinear, so the relation has to hold in every row.
    errors = centred - centred[:, free] @ torch.from_numpy(loading.T.copy()).to(z.device)
    if (to_numpy(errors.abs().amax(0)) > 10 * (precision + np.abs(loading) @ precision[free])).any():
        return everything
    return np.array(free), loading
