"""The coordinates that the search works in, chosen from a sample so that awkward data look ordinary."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..compiled.gaussian import WIDEST_DENSE
from ..data.arrays import has_gaps, to_numpy
from ..data.passes import State
from ..em.criterion import Criterion
from ..em.forms import DIAGONAL, Blended, LowRank
from ..em.gaussians import Gaussians
from ..em.structures import LOW_RANK, STRUCTURES, Limits, Structure
from .background import SEEN_ENOUGH, background_level, padded_log_sides
from .censored.hidden import Bound
from .collinear import without_collinear
from .fills import Fill, as_gaps
from .piles import NO_CENSORING, Censoring, at_median_depth, find_piles
from .scale import Tallies, describe
from .sparse import Modes
from .subspace import Subspace

_LEAST_SPREAD, _MOST_SPREAD = 1e-145, 1e145  # beyond these, float64 cannot hold a variance
_LEAST_FLOOR = 1e-24  # a standardised width of 1e-12 is near the rounding of float64
_CONSTANT_FLOOR = 1e-8  # the standardised variance of a column that does not vary
LEAST_SLACK = 1e-9  # of a collinear column's variance, so that float64 can factor the covariances
_TAIL = 3  # in its widths: how far a pile reaches beyond its limit
_MARGIN = 3  # in sizes of the box: rows farther outside it would wreck any first guess
_REMOTE = 1e100  # standardised values are cut off here, so that their squares stay finite


@dataclass(frozen=True, eq=False)
class Frame:
    """Centred and scaled columns, without those that are constant or linear in the others.

    Values in a pile lie beyond their limit. Wide data may go on into a subspace, whose coordinates the box, the
    background and the limits then refer to.
    """

    centre: ndarray  # (D,), in the user's units
    scale: ndarray  # (D,)
    floor: ndarray  # (D,): the least variance, standardised
    kept: ndarray  # (d,): the columns that the search sees
    loading: ndarray  # (D − d, d): the other standardised columns in terms of the kept ones
    low: ndarray  # (d,): the box that holds all rows but strays, standardised
    high: ndarray
    background: ndarray  # (): the standardised log-density below which a row is an outlier
    observed: ndarray  # (D,): the share of each column that is no gap
    censoring: Censoring = NO_CENSORING
    subspace: Subspace | None = None
    fills: list[Fill] = field(default_factory=list)  # which are gaps

    @classmethod
    def of(
        cls, rows: Tensor, tallies: Tallies, weights: Tensor, inflation: Tensor, drop_collinear: bool, sparse: bool
    ) -> "Frame":
        """From distinct rows, (s, D), whose weights sum to the sample size. `inflation` is as in `Rows`.

        In a `sparse` frame, piles are ordinary values.
        """
        n, tallies = float(weights.sum()), tallies.weighted(weights)
        centre, spread, step, low, high = describe(tallies, weights)
        _check_spread(spread, n)
        varies = spread > 0
        usual_spread = np.exp(np.log(spread[varies]).mean())
        scale = np.where(varies, spread, np.maximum(usual_spread, 1e-6 * np.abs(centre)))
        floor = np.where(varies, _floor(step / scale, n), _CONSTANT_FLOOR)
        floor = Modes.of(tallies).bounded(floor * scale**2, spread**2, n, sparse) / scale**2
        kept = np.flatnonzero(varies)
        loading = np.zeros((len(centre) - len(kept), len(kept)))
        complete = rows if tallies.present.all() else rows[tallies.present.all(0)]
        if drop_collinear and 1 < len(kept) < min(len(complete) / 2, WIDEST_DENSE + 1):
            centre, kept, loading = without_collinear(_standardise(complete, centre, scale), centre, scale, kept)
        piles = [] if sparse else find_piles(tallies, kept, max(1.0, float(inflation.max())))
        for pile in piles:
            (high if pile.side > 0 else low)[pile.column] = pile.limit + pile.side * _TAIL * pile.width
        low, high = ((edge - centre)[kept] / scale[kept] for edge in (low, high))
        background = background_level(high - low, floor[kept], n)
        observed = to_numpy(1 - (~tallies.present).double() @ weights / n)
        censoring = Censoring.of(piles, rows, weights / inflation)
        return cls(centre, scale, floor, kept, loading, low, high, background, observed, censoring)

    def within(self, subspace: Subspace, rows: Tensor, weights: Tensor) -> "Frame":
        """This frame followed by a projection, which averages over so many columns that piles do no harm."""
        y = subspace.project(self.uncensored().standardise(rows))
        _, _, _, low, high = describe(Tallies.of(y, weights), weights)
        background = background_level(high - low, np.ones(subspace.searched), float(weights.sum()))
        return replace(self.uncensored(), low=low, high=high, background=background, subspace=subspace)

    def guided(self, guide: Gaussians | None) -> "Frame":
        """With censored values drawn from this mixture, which is in the user's units."""
        return replace(self, censoring=replace(self.censoring, guide=guide))

    @property
    def bounds(self) -> list[Bound]:
        """The piles' limits, in this frame."""
        kept = self.kept.tolist()
        piles = (pile[:3] for pile in self.censoring.piles)
        return [Bound(kept.index(j), float((limit - self.centre[j]) / self.scale[j]), side) for j, limit, side in piles]

    def uncensored(self) -> "Frame":
        return replace(self, censoring=NO_CENSORING)

    @property
    def dim(self) -> int:
        return self.subspace.searched if self.subspace else len(self.kept)

    @property
    def limits(self) -> Limits:
        if self.subspace:
            return Limits(np.ones(self.dim), np.ones(self.dim))
        scale = self.scale[self.kept]
        return Limits(self.floor[self.kept], np.clip(np.exp(np.log(scale).mean()) / scale, 1e-60, 1e60) ** 2)

    @property
    def log_volume(self) -> float:
        """Subtract this from a log-density in the frame to get one in the user's units."""
        outside = self.subspace.residuals[0] if self.subspace else 0.0
        return float(self._log_units @ self.observed - outside)

    @property
    def _log_units(self) -> ndarray:
        """What each column adds to `log_volume` where it is observed, (D,)."""
        left_out = np.log(2 * math.pi * self.floor) / 2
        left_out[self.kept] = 0
        return np.log(self.scale) + left_out

    @property
    def outlier_level(self) -> float:
        """The background in the user's units. No row is an outlier for lying as far from a subspace as others do."""
        outside = self.subspace.residuals[1] if self.subspace else 0.0
        return float(self.background - self._log_units.sum() + outside)

    def backgrounds(self, z: Tensor) -> Tensor | float:
        """The background of standardised rows. That of a row with gaps is spread over fewer sides of the box."""
        if not has_gaps(z):
            return float(self.background)
        sides = torch.from_numpy(padded_log_sides(self.high - self.low, self.limits.floor)).to(z.device)
        return float(self.background) + z.isnan().double() @ sides

    def score_shift(self, criterion: Criterion) -> float:
        """Add this to a score in the frame to get one in the user's units."""
        return 2 * criterion.n * self.log_volume + criterion.cost * (self.subspace.parameters if self.subspace else 0)

    def enter(self, rows: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Rows for EM, with piles spread out: standardised rows, their weights, and the row that each comes from."""
        rows, weights, sources = self.censoring.spread(as_gaps(self.fills, rows), weights)
        return self._coordinates(rows), weights, sources

    def standardise(self, rows: Tensor) -> Tensor:
        """(n, D) in the user's units to (n, d)."""
        return self._coordinates(at_median_depth(self.censoring.piles, as_gaps(self.fills, rows)))

    def _coordinates(self, rows: Tensor) -> Tensor:
        if len(self.kept) < len(self.centre):
            rows = rows[:, torch.from_numpy(self.kept).to(rows.device)]
        z = _standardise(rows, self.centre[self.kept], self.scale[self.kept])
        return self.subspace.project(z) if self.subspace else z

    def is_near(self, z: Tensor) -> Tensor:
        """False for standardised rows that lie far outside the box, (n,)."""
        low, high = (torch.from_numpy(edge).to(z.device) for edge in (self.low, self.high))
        margin = _MARGIN * (high - low).clamp(min=1) * max(1, SEEN_ENOUGH / max(len(z), 1))
        return ~((z < low - margin) | (z > high + margin)).any(1)

    def outer(self, name: str) -> str:
        """The name of what a structure amounts to once all columns are back."""
        if self.subspace:
            return LOW_RANK
        if not self.loading.any():
            return name
        return "tied" if name in STRUCTURES and STRUCTURES[name].tied else "full"

    def restore(self, mixture: Gaussians, structure: Structure) -> Gaussians:
        """The mixture in the user's units and columns."""
        if self.subspace:
            return self._out_of(self.subspace, mixture)
        if isinstance(mixture.form, Blended) and not self.loading.any():
            return self._with_constants(mixture, mixture.form).moved(self.scale, self.centre)
        structure = STRUCTURES[self.outer(structure.name)]
        lifted = self._lift(mixture.in_form(structure.form))
        restored = lifted.moved(self.scale, self.centre)
        if structure.round:  # to the last digit, which the columns' scales would spoil
            radii = restored.distinct_covariances[:, self.kept[:1]].repeat(len(self.centre), 1)
            restored = Gaussians.of_distinct(restored.weights, restored.means, radii, DIAGONAL)
        return restored

    def _with_constants(self, mixture: Gaussians, form: Blended) -> Gaussians:
        means, constants = np.zeros((len(mixture), len(self.centre))), self.floor.copy()
        means[:, self.kept], constants[self.kept] = mixture.means, 0
        return Gaussians(mixture.weights, means, mixture.covariances, form.with_constants(constants))

    def _out_of(self, subspace: Subspace, mixture: Gaussians) -> Gaussians:
        width = len(self.centre)
        means, noise, basis = (
            np.zeros((len(mixture), width)),
            self.floor.copy(),
            np.zeros((width, subspace.basis.shape[1])),
        )
        means[:, self.kept], excess = subspace.lift(mixture)
        noise[self.kept], basis[self.kept] = subspace.noise, subspace.loadings
        form = LowRank(noise * self.scale**2, basis * self.scale[:, None])
        return Gaussians.of_distinct(mixture.weights, means * self.scale + self.centre, excess, form)

    def _lift(self, mixture: Gaussians) -> Gaussians:
        """The mixture in all standardised columns. Those that were left out get their least variance."""
        width, form, own = len(self.centre), mixture.estimable, mixture.distinct_covariances
        dropped = np.delete(np.arange(width), self.kept)
        means = np.zeros((len(mixture), width))
        means[:, self.kept], means[:, dropped] = mixture.means, mixture.means @ self.loading.T
        covariances = form.lifted(own, self.kept, self.loading)
        slack = np.zeros((len(own), width))
        slack[:, dropped] = np.maximum(self.floor[dropped], LEAST_SLACK * form.variances(covariances)[:, dropped])
        return Gaussians.of_distinct(mixture.weights, means, covariances + form.of_variances(slack), form)

    def carry(self, mixture: Gaussians, old: "Frame") -> Gaussians | None:
        """A mixture of an earlier frame in this one, or None if the two see different columns."""
        if old.kept.tolist() != self.kept.tolist() or old.subspace or self.subspace:
            return None
        ratio, shift = old.scale / self.scale, (old.centre - self.centre) / self.scale
        return mixture.moved(ratio[self.kept], shift[self.kept])

    def place(self, mixture: Gaussians) -> Gaussians:
        """A mixture in the user's units, in this frame."""
        mixture = mixture.marginal(self.kept) if len(self.kept) < len(self.centre) else mixture
        centre, scale = self.centre[self.kept], self.scale[self.kept]
        if self.subspace:
            return mixture.seen_along(self.subspace.view / scale[:, None], centre + self.subspace.mean * scale)
        return mixture.moved(1 / scale, -centre / scale)

    def export(self) -> State:
        arrays = {name: value for name, value in vars(self).items() if isinstance(value, ndarray)}
        subspace = self.subspace and _as_tensors(vars(self.subspace))
        fills = [tuple(fill) for fill in self.fills]
        return {**_as_tensors(arrays), "censoring": self.censoring.export(), "subspace": subspace, "fills": fills}

    @classmethod
    def from_export(cls, saved: State) -> "Frame":
        censoring, fills = Censoring.restore(saved["censoring"]), [*map(Fill._make, saved["fills"])]
        subspace = saved["subspace"] and Subspace(**_as_arrays(saved["subspace"]))
        return cls(**_as_arrays(saved), censoring=censoring, subspace=subspace, fills=fills)


def _as_tensors(arrays: dict[str, ndarray]) -> State:
    return {name: torch.from_numpy(array.copy()) for name, array in arrays.items()}


def _as_arrays(saved: State) -> dict[str, ndarray]:
    return {name: to_numpy(value) for name, value in saved.items() if isinstance(value, Tensor)}


def _standardise(rows: Tensor, centre: ndarray, scale: ndarray) -> Tensor:
    centred = rows - torch.from_numpy(centre).to(rows.device)
    return centred.div_(torch.from_numpy(scale).to(rows.device)).clamp_(-_REMOTE, _REMOTE)


def _check_spread(spread: ndarray, n: float) -> None:
    if not spread.any():
        cause = "there is only 1 sample" if n <= 1 else f"all {n:.0f} rows are equal"
        raise ValueError(f"No mixture can be fitted: {cause}. It needs at least two different rows.")
    extreme = (spread > 0) & ~((spread > _LEAST_SPREAD) & (spread < _MOST_SPREAD))
    if extreme.any():
        j = int(extreme.argmax())
        raise ValueError(f"Column {j} has a spread of {spread[j]:.1e}, whose square float64 cannot hold: rescale it.")


def _floor(step: ndarray, n: float) -> ndarray:
    """The least variance on a grid.

    Gaussians of width σ on its points ripple by 2 exp(−2π²σ²/step²). At this width the ripple adds less than a
    component costs, so rounded data get no spike on each value.
    """
    return np.maximum(step**2 * max(0.25, math.log(n) / (2 * math.pi**2)), _LEAST_FLOOR)
