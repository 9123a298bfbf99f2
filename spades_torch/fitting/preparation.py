"""From a sample of the rows to the problem that the search solves."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..columns.fills import as_gaps, find_fills
from ..columns.frame import Frame
from ..columns.piles import Pile, find_limits, find_piles
from ..columns.scale import Tallies
from ..columns.sparse import Modes
from ..columns.warp import NO_WARP, Warp
from ..data.sampling import Sample
from ..em.criterion import Criterion
from ..em.problem import Problem, pays_for_a_matrix
from ..em.rows import Rows
from ..em.structures import STRUCTURES, Structure
from ..evidence.counting import Evidence, less_copies, weighed
from .settings import Settings

_HEAVIEST = 20  # times the median weight; a pilot must not rest on a few heavy rows that chance let in
# Fewer rows of one column cannot show that widths are equal. Tied ones then give a tail's few rows the bulk's width.
_ROWS_TO_TIE = 60


@dataclass(frozen=True, eq=False)
class Held:
    """The distinct rows of a sample, with weights that sum to the number of independent rows in the data."""

    rows: Tensor  # on the warped scale
    weights: Tensor
    inflation: Tensor  # the weight that one independent observation of each row has
    evidence: Evidence
    frame: Frame
    log_jacobian: float  # of the warp, for each row
    sparse: bool
    limits: list[Pile]
    warp: Warp

    @classmethod
    def of(cls, sample: Sample, settings: Settings, warp: Warp = NO_WARP) -> "Held":
        rows, own_weights, odds = sample.result()
        tallies = Tallies.of(rows, own_weights)
        evidence, repeats = weighed(sample, settings.n_samples, tallies)
        weights, inflation = own_weights * odds, odds * repeats
        if not sample.complete and sample.importance is None:
            # A uniform sample of distinct rows cannot tell how much weight it missed. The pilot takes it as it is.
            weights = weights.clamp(max=_HEAVIEST * weights.median())
            inflation = torch.full_like(inflation, evidence.n / len(rows))
        return cls._framed(rows, own_weights, tallies, weights, inflation, evidence, repeats, settings, warp)

    @classmethod
    def of_rows(
        cls,
        rows: Tensor,
        weights: Tensor,
        odds: Tensor,
        times: Tensor,
        settings: Settings,
        warp: Warp,
        floor: ndarray | None,
    ) -> "Held":
        """For distinct rows that stand for `odds` times their weights, and came so many `times`.

        No variance will be less than the `floor`, (D,), which is on the warped scale.
        """
        tallies = Tallies.of(rows, weights)
        evidence, repeats = less_copies(float(weights @ odds), rows, weights, odds, times, tallies)
        held = cls._framed(rows, weights, tallies, weights * odds, odds * repeats, evidence, repeats, settings, warp)
        if floor is None:
            return held
        return replace(held, frame=replace(held.frame, floor=np.maximum(held.frame.floor, floor / held.frame.scale**2)))

    @classmethod
    def _framed(
        cls,
        rows: Tensor,
        own_weights: Tensor,
        tallies: Tallies,
        weights: Tensor,
        inflation: Tensor,
        evidence: Evidence,
        repeats: Tensor,
        settings: Settings,
        warp: Warp,
    ) -> "Held":
        weights = weights * (evidence.n / weights.sum())
        log_jacobian = float((weights * warp.log_jacobian(rows)).sum()) / evidence.n if warp else 0.0
        if warp:
            rows = warp.forward(rows)
            tallies = Tallies.of(rows, own_weights)
        if fills := find_fills(rows, tallies):
            rows = as_gaps(fills, rows)
            seen = ~rows.isnan().all(1)
            rows, own_weights, weights, inflation = (part[seen] for part in (rows, own_weights, weights, inflation))
            evidence, tallies = evidence._replace(n=float(weights.sum())), Tallies.of(rows, own_weights)
        sparse = Modes.of(tallies).are_sparse or (
            not settings.censoring and bool(find_piles(tallies, np.arange(rows.shape[1]), 1.0))
        )
        frame = replace(Frame.of(rows, tallies, weights, inflation, _drops_collinear(settings), sparse), fills=fills)
        limits = find_limits(tallies, float(repeats.max()) * evidence.copies)
        return cls(rows, weights, inflation, evidence, frame, log_jacobian, sparse, limits, warp)

    def uncensored(self, settings: Settings) -> "Held":
        """With the piles as ordinary values."""
        tallies = Tallies.of(self.rows, self.weights)
        frame = Frame.of(self.rows, tallies, self.weights, self.inflation, _drops_collinear(settings), sparse=True)
        return replace(self, frame=replace(frame, fills=self.frame.fills), sparse=True)

    @cached_property
    def blur(self) -> ndarray | None:
        """The variance of the noise in which a sparse table is searched, in the frame, (d,).

        Without it, a unit that has fired in three rows would give those rows a component.
        """
        if not self.sparse:
            return None
        return (Modes.of(Tallies.of(self.rows, self.weights)).rounding / self.frame.scale**2)[self.frame.kept]

    def problem(self, frame: Frame, settings: Settings) -> Problem:
        return self.traced_problem(frame, settings)[0]

    def traced_problem(self, frame: Frame, settings: Settings) -> tuple[Problem, Tensor]:
        """The problem, and the held row that each of its rows comes from."""
        z, weights, sources = frame.enter(self.rows, self.weights)
        near = near_rows(frame, z)
        rows = Rows.of(z, weights, self.inflation[sources], frame.backgrounds(z))[near]
        criterion = Criterion(settings.criterion, self.evidence.n)
        structures = _structures(settings.covariance_type, frame, self.evidence.n)
        return Problem(rows, frame.limits, structures, criterion), sources[near]


def _drops_collinear(settings: Settings) -> bool:
    named = STRUCTURES.get(settings.covariance_type)
    return settings.covariance_type == "auto" or bool(named and named.form.correlated)


def near_rows(frame: Frame, z: Tensor) -> Tensor:
    """The rows that are not far outside the frame's box.

    Their order survives shuffled rows, swapped columns and new units, and with it so do the random seeds.
    """
    order = z.square().nansum(1).float().argsort(stable=True)
    near = order[frame.is_near(z)[order]]
    return near if len(near) > 1 else order


def _structures(named: str, frame: Frame, n: float) -> list[Structure]:
    if named in STRUCTURES:
        return [STRUCTURES[named]]
    if frame.dim == 1:  # where the other three repeat these two
        return [STRUCTURES["tied"], STRUCTURES["full"]][n < _ROWS_TO_TIE :]
    # A column that was left out has no width, so nothing is round.
    whole = frame.subspace or frame.dim == len(frame.centre)
    structures = [structure for structure in STRUCTURES.values() if whole or not structure.round]
    # A blend spans `tied` and `full`, and stands in for them where the rows could hardly pay for one matrix.
    return [s for s in structures if frame.subspace or pays_for_a_matrix(n, frame.dim) or not s.form.correlated]
