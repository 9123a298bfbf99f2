"""The passes that a mixture makes over the data."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..columns.frame import Frame
from ..columns.width import check_width
from ..data.arrays import to_numpy
from ..data.passes import Pass, State
from ..data.sampling import Sample
from ..em.expectation import Sums
from ..em.gaussians import Gaussians
from ..em.rows import Moments, Rows

_MOST_FAVOUR = 300.0  # how much likelier than a typical row an outlying one may be to enter the sample


class Survey(Sample):
    """The first pass, which refuses data that are too wide before it holds any."""

    def _add(self, rows: Tensor, weights: Tensor) -> None:
        check_width(rows.shape[1])
        super()._add(rows, weights)


def importance(
    frame: Frame, pilot: Gaussians, rare_below: float, repeats: Callable[[Tensor], Tensor]
) -> Callable[[Tensor, Tensor], Tensor]:
    """Favour rows of the pilot's small components and rows that it explains badly, so that rare ones survive."""
    smallness = 1 / (len(pilot) * pilot.weights)
    evened = pilot.weighted(pilot.weights * np.clip(smallness, 1, _MOST_FAVOUR))

    def favour(rows: Tensor, hashes: Tensor) -> Tensor:
        held = Rows.of(frame.standardise(rows))
        density = held.log_density(pilot)
        small, outlying = held.log_density(evened) - density, rare_below - density
        return torch.maximum(small, outlying).clamp(0, math.log(_MOST_FAVOUR)).exp() * repeats(hashes)

    return favour


class Expectation(Pass):
    """An E-step over all the data."""

    def __init__(self, frame: Frame, mixture: Gaussians) -> None:
        super().__init__()
        self.frame, self.mixture = frame, mixture
        self.sums: Sums | None = None

    def _add(self, rows: Tensor, weights: Tensor) -> None:
        held = Rows.of(*self.frame.enter(rows, weights)[:2], background=float(self.frame.background))
        self._include(held.sums(self.mixture, self.mixture.estimable))

    def _include(self, sums: Sums) -> None:
        self.sums = sums if self.sums is None else Sums(*map(np.add, self.sums, sums))

    def _export(self) -> State:
        return {name: torch.from_numpy(part) for name, part in zip(Sums._fields, self.sums or ())}

    def _merge(self, state: State) -> None:
        self._include(Sums(*(to_numpy(state[name]) for name in Sums._fields)))

    def moments(self, n: float) -> Moments:
        """On the scale where the weights sum to n."""
        assert self.sums is not None
        scale = n / self.tally.weight
        return Moments.of(Sums(*(part * scale for part in self.sums)), self.mixture, self.mixture.estimable)
