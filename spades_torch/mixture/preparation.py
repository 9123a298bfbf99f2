"""From a sample of the rows to the problem that the search solves."""

import torch
from torch import Tensor

from ..columns.frame import Frame
from ..data.sampling import Sample
from ..em.criterion import Criterion
from ..em.problem import Problem
from ..em.rows import Rows
from ..em.structures import STRUCTURES, Structure
from .settings import Settings

_HEAVIEST = 20  # times the median weight; a pilot must not rest on a few heavy rows that chance let in


def prepare(sample: Sample, settings: Settings) -> tuple[Frame, Problem]:
    rows, weights, inflation = _weighted(sample)
    named = settings.covariance_type
    frame = Frame.of(rows, weights, drop_collinear=named == "auto" or STRUCTURES[named].form.correlated)
    z = frame.standardise(rows)
    # This order survives shuffled rows, swapped columns and new units, and with it so do the random seeds.
    order = z.square().sum(1).float().argsort(stable=True)
    near = order[frame.is_near(z)[order]]
    held = Rows.of(z, weights, inflation, float(frame.background))[near if len(near) > 1 else order]
    criterion = Criterion(settings.criterion, sample.tally.n)
    return frame, Problem(held, frame.limits, _structures(named, frame), criterion)


def _weighted(sample: Sample) -> tuple[Tensor, Tensor, Tensor]:
    """The distinct rows, weights that sum to the sample size, and how many rows of the data each stands for."""
    rows, weights, inflation = sample.result()
    n = sample.tally.n
    if not sample.complete:
        weights = weights * inflation
        if sample.importance is None:
            # A uniform sample of distinct rows cannot tell how much weight it missed. The pilot takes it as it is.
            weights = weights.clamp(max=_HEAVIEST * weights.median())
            inflation = torch.full_like(inflation, n / len(rows))
    return rows, weights * (n / weights.sum()), inflation


def _structures(named: str, frame: Frame) -> list[Structure]:
    if named != "auto":
        return [STRUCTURES[named]]
    if frame.dim == 1:  # where the other three repeat these two
        return [STRUCTURES["tied"], STRUCTURES["full"]]
    whole = frame.dim == len(frame.centre)  # a column that was left out has no width, so nothing is round
    return [structure for structure in STRUCTURES.values() if whole or not structure.round]
