"""Turn rows into what a composition needs of them: the value of each group's atom, and each row's cell."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..clusters.labelling import added_up
from ..columns.piles import at_median_depth, clipped
from ..columns.warp import NO_WARP
from ..compiled.gaussian import WIDEST_DENSE
from ..data.arrays import to_numpy
from ..dictionaries.smoothed import SmoothedDensities
from ..em.gaps import drawn
from ..em.gaussians import Gaussians
from ..em.rows import Rows
from ..mixture.model import Model
from ..solvers.gram import DenseGram
from ..tuning.objective import Objective
from .cells import Cells

_DRAWS = 40_000  # from the mixture, in all; they show how each group falls into the cells
_LEAST_DRAWS = 2000  # for each group
_FAINT_ODDS = 1e-4  # of a group that seemed absent, so that rows which only it can explain bring it back
_FAR = 1.5  # times the greatest surprise of an ordinary row
_WIDEST_VIEW = 16  # directions in which wide data are seen


class Calibration(NamedTuple):
    spread: ndarray  # (C, cells): how each group's rows fall into the cells
    grain: Tensor  # (C,): the mean square of a group's atom on its own rows, over the mean
    covered: ndarray  # (C,): the share of each group's rows that its atom describes


class Gauge:
    """A group is a cluster or a component, and its atom is the mixture of its components.

    A background component, such as the tails of several clusters, is in no atom. Its rows go to the nearest group.
    """

    def __init__(self, model: Model, level: str) -> None:
        whole = model.mixture
        owners = model.clusters if level == "cluster" else np.arange(len(whole))
        self._own = model.tree.votes | (level == "component")
        self.model, self.owners, self.count = model, owners[self._own], int(owners.max()) + 1
        self.level = level
        self.view, self._unwarped = _view(whole), replace(model, warp=NO_WARP)
        mixture = (whole.closed if self.view is None else whole.seen_along(self.view))[self._own]
        weights = np.maximum(mixture.weights, 1e-300)
        self.weights = np.bincount(self.owners, weights)
        self.within = weights / self.weights[self.owners]
        self.cells = Cells(mixture)

        parts = SmoothedDensities(*(torch.from_numpy(np.array(part)) for part in (mixture.means, mixture.covariances)))
        mixing = torch.from_numpy(np.eye(self.count)[self.owners].T * self.within)
        gram = mixing @ parts.gram() @ mixing.T
        self.norms = gram.diagonal().sqrt().clamp(min=1e-150)
        self.objective = Objective(DenseGram(gram / self.norms / self.norms[:, None]), self.norms, True, "auto")

        # An E-step with the smoothed components gives all atoms' values, far faster than one pass for each.
        smoothed = mixture.covariances + to_numpy(parts.smoothing)
        self._blurred = Gaussians(self.within, mixture.means, smoothed, mixture.form)
        self._log_unit = 2 * float(parts.log_scale)

    def read(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The atoms' values, (C, n), and the cells, (n,)."""
        z = at_median_depth(self.model.piles, z)
        values, cells = self._read_in_view(self._in_view(z))
        if self.view is None:
            return values, cells
        far = self._is_far(z)
        return values.mul_(~far), torch.where(far, self.cells.outermost(cells), cells)

    def _in_view(self, z: Tensor) -> Tensor:
        return z if self.view is None else z @ torch.from_numpy(self.view).to(z.device)

    def _read_in_view(self, places: Tensor) -> tuple[Tensor, Tensor]:
        rows = Rows.of(places)
        density, shares = rows.posterior(self._blurred)
        alone = np.array_equal(self.owners, np.arange(len(shares)))
        values = shares if alone else added_up(shares, self.owners)
        return values.mul_(density.sub_(self._log_unit).exp_()), self.cells.of(rows)

    def _is_far(self, z: Tensor) -> Tensor:
        """A view hides most directions, and a row that lies far along one of those belongs to no group."""
        found = self._unwarped.surprises(z)
        return found > _FAR * max(self._unwarped.known_rows.surprises[-1], 0 if self.model.reference else z.shape[1])

    def filled(self, z: Tensor, shares: ndarray, samples: Tensor, rng: np.random.Generator) -> Tensor:
        """With draws in the gaps, as if row i came from a sample with the groups' shares `shares[samples[i]]`."""
        odds = np.ones((len(self._own), len(shares)))
        odds[self._own] = (shares / self.weights).T[self.owners] + _FAINT_ODDS
        rows = Rows.of(z)
        return drawn(rows, self.model.mixture, rng, rows.tensor(odds)[:, samples]).columns.T

    def calibrate(self) -> Calibration:
        rng, each = np.random.default_rng(0), max(_LEAST_DRAWS, _DRAWS // self.count)
        own, background = self.model.mixture[self._own], self.model.mixture.weights * ~self._own
        spread, grain = np.zeros((self.count, self.cells.count)), torch.zeros_like(self.norms)
        for group in range(self.count):
            parts = own.weighted(self.within)[np.flatnonzero(self.owners == group)]
            values, spread[group] = self._read_draws(parts, each, rng)
            grain[group] = values[group].square().sum() / values[group].sum().clamp(min=1e-300)

        spread *= self.weights[:, None]
        if background.any():
            strays = self._read_draws(self.model.mixture.weighted(background), _DRAWS // 4, rng)[1] * background.sum()
            spread[self.owners.repeat(len(strays) // len(own)), np.arange(len(strays))] += strays
        totals = spread.sum(1)
        return Calibration(spread / totals[:, None], grain, self.weights / totals)

    def _read_draws(self, mixture: Gaussians, n: int, rng: np.random.Generator) -> tuple[Tensor, ndarray]:
        """The atoms' values at n draws, and the share of them in each cell."""
        if piles := self.model.piles:
            places = self._in_view(at_median_depth(piles, clipped(piles, torch.from_numpy(mixture.draw(n, rng)[0]))))
        else:  # only piles need the columns themselves, which can be a hundred times as many
            places = torch.from_numpy((mixture if self.view is None else mixture.seen_along(self.view)).draw(n, rng)[0])
        values, cells = self._read_in_view(places)
        return values, np.bincount(to_numpy(cells), minlength=self.cells.count) / n


def _view(mixture: Gaussians) -> ndarray | None:
    """Wide data are seen along the directions that part the components: the noise of the rest would swamp them."""
    if mixture.dim <= WIDEST_DENSE and mixture.closed.form.has_kernel(mixture.dim):
        return None
    return mixture.telling_directions(min(mixture.dim, max(2, min(len(mixture) - 1, _WIDEST_VIEW))))
