"""The passes that a mixture makes over the data."""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..columns.frame import Frame
from ..columns.warp import Warp
from ..data.arrays import check_width, has_gaps, to_numpy
from ..data.frames import column_label
from ..data.passes import Pass, State
from ..data.sampling import Sample
from ..em.expectation import Sums
from ..em.forms import Estimable
from ..em.gaussians import Gaussians
from ..em.rows import Moments, Rows

# A sample holds no more values than `sample_size` rows of this width, but at least this share of so many rows.
_USUAL_WIDTH, _LEAST_SHARE = 144, 1 / 3
_MOST_FAVOUR = 300.0  # how much likelier than a typical row an outlying one may be to enter the sample


class Informative(Pass):
    """A pass in which a row without any value has no weight."""

    def update(self, rows: Tensor, weights: Tensor) -> None:
        super().update(rows, weights * ~rows.isnan().all(1) if has_gaps(rows) else weights)


class Draw(Informative, Sample):
    """A sample for the search: of `size` rows, or fewer if they are wide. `usual` is the user's `sample_size`."""

    def __init__(
        self, size: int, usual: int, seed: int, importance: Callable[[Tensor, Tensor], Tensor] | None = None
    ) -> None:
        super().__init__(size, seed, importance)
        self.usual = usual

    def size_for(self, d: int) -> int:
        return min(self.size, max(self.usual * _USUAL_WIDTH // d, int(self.usual * _LEAST_SHARE)))

    def _offer(self, hashes: Tensor, importance: Tensor, rows: Tensor, weights: Tensor) -> None:
        self.size = self.size_for(rows.shape[1])
        super()._offer(hashes, importance, rows, weights)


class Survey(Draw):
    """The first pass. It refuses data that are too wide before it holds any, and learns each column's range."""

    def __init__(self, size: int, seed: int) -> None:
        super().__init__(size, size, seed)
        self.ranges: Tensor | None = None  # (2, D): minus the least values, and the greatest

    def _add(self, rows: Tensor, weights: Tensor) -> None:
        check_width(rows.shape[1])
        ends = torch.stack([-rows.amin(0), rows.amax(0)])
        if has_gaps(ends):
            ends = torch.stack([(sign * rows).nan_to_num(-torch.inf).amax(0) for sign in (-1, 1)])
        self._widen(ends.double())
        super()._add(rows, weights)

    def _widen(self, ranges: Tensor) -> None:
        self.ranges = ranges if self.ranges is None else self.ranges.maximum(ranges)

    def _export(self) -> State:
        return {**super()._export(), "ranges": self.ranges}

    def _merge(self, state: State) -> None:
        self._widen(state["ranges"])
        super()._merge(state)

    def extremes(self, names: list[str] | None) -> ndarray:
        """The least and the greatest values, (2, D)."""
        assert self.ranges is not None
        extremes = to_numpy(self.ranges) * [[-1], [1]]
        if (empty := ~np.isfinite(extremes[0])).any():
            raise ValueError(f"X has no value in {column_label(int(empty.argmax()), names)}: leave it out.")
        return extremes


def importance(
    warp: Warp, frame: Frame, pilot: Gaussians, rare_below: float, repeats: Callable[[Tensor], Tensor]
) -> Callable[[Tensor, Tensor], Tensor]:
    """Favour rows of the pilot's small components and rows that it explains badly, so that rare ones survive."""
    smallness = 1 / (len(pilot) * pilot.weights)
    evened = pilot.weighted(pilot.weights * np.clip(smallness, 1, _MOST_FAVOUR))

    def favour(rows: Tensor, hashes: Tensor) -> Tensor:
        held = Rows.of(frame.standardise(warp.forward(rows)))
        density = held.log_density(pilot)
        small, outlying = held.log_density(evened) - density, rare_below - density
        return torch.maximum(small, outlying).clamp(0, math.log(_MOST_FAVOUR)).exp() * repeats(hashes)

    return favour


class Expectation(Informative):
    """An E-step over all the data, which gathers moments in the `form`."""

    def __init__(self, warp: Warp, frame: Frame, mixture: Gaussians, form: Estimable) -> None:
        super().__init__()
        self.warp, self.frame, self.mixture, self.form = warp, frame, mixture, form
        self.sums: Sums | None = None

    def _add(self, rows: Tensor, weights: Tensor) -> None:
        z, entered, _ = self.frame.enter(self.warp.forward(rows), weights)
        sums = Rows.of(z, entered, background=self.frame.backgrounds(z)).sums(self.mixture, self.form)
        if self.warp:
            sums.likelihoods[:] += float((weights * self.warp.log_jacobian(rows)).sum())
        self._include(sums)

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
        return Moments.of(Sums(*(part * scale for part in self.sums)), self.mixture, self.form)
