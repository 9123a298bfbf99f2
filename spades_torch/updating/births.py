"""Components for what a model leaves unexplained."""

import math
from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import pad

from ..data.arrays import to_numpy
from ..data.progress import ignore
from ..em.forms import DIAGONAL, Estimable
from ..em.gaps import drawn
from ..em.gaussians import Gaussians
from ..em.rows import Moments, Rows
from ..fitting.exploration import Exploration
from ..fitting.preparation import Held
from ..fitting.settings import Settings
from ..fitting.state import Found
from ..fitting.sweeps import Survey

FEWEST = 5  # rows of a new component
_FOLDS = 4
_PRICE = 2.0  # times log n, in nats: the search chose each newcomer for these very rows
_STEPS = 4  # of EM, between two cullings
_GAP = 4  # times as far out as the next row, which even heavy tails seldom are
_COMPANY = 0.5  # of a far row's distance from the centre. Scattered rows are about as far from each other.
_MOST_LONE = 40  # rows; more are a population, however wide


def explored(values: Tensor, weights: Tensor, settings: Settings, floor: ndarray | float = 0.0) -> Found:
    """The search of a fit, on rows whose weights are their evidence. Made-up rows do not show their `floor`."""
    settings = replace(settings, sample_size=max(settings.sample_size, len(values)), n_samples=float(weights.sum()))
    sample = Survey(settings.sample_size, settings.seed)
    sample.update(values, weights)
    frame = (held := Held.of(sample, settings)).frame
    held = replace(held, frame=replace(frame, floor=np.maximum(frame.floor, floor / frame.scale**2)))
    return Exploration(held, settings, False, ignore).run(None)


def are_lone(rows: Rows, old: Gaussians) -> Tensor:
    """Whether each row lies far beyond the rest and has too few near it, as one with a fill value does, (n,).

    The old mixture explains it so badly that any newcomer would take it, and be spoilt by it.
    """
    centre, widths = old.centre_and_widths
    places = ((rows.columns.T - rows.tensor(centre)) / rows.tensor(widths)).nan_to_num_()
    radii, order = places.norm(dim=1).clamp_(min=old.dim**0.5).sort(descending=True)
    gaps = (radii > _GAP * pad(radii[1:], (0, 1), value=old.dim**0.5))[:_MOST_LONE].nonzero()
    far = order[: int(gaps.max()) + 1 if len(gaps) else 0]
    near = (places[far, None] - places[far]).norm(dim=2) < _COMPANY * radii[: len(far), None]
    return torch.zeros_like(radii, dtype=torch.bool).index_copy_(0, far, near.double() @ rows.weights[far] < FEWEST)


def _proposed(rows: Rows, old: Gaussians, seed: int) -> Gaussians | None:
    """The search's components among these rows alone."""
    if rows.weights.sum() < FEWEST:
        return None
    values = rows.columns.T
    if values.isnan().all(0).any():
        values = drawn(rows, old, np.random.default_rng(seed)).columns.T
    varies = values.nan_to_num(torch.inf).amin(0) < values.nan_to_num(-torch.inf).amax(0)
    if len(values[rows.weights > 0].nan_to_num(torch.inf).unique(dim=0)) < FEWEST or not varies.any():
        return Gaussians(np.ones(1), to_numpy(values.nanmean(0))[None], old.covariances[:1], old.form)
    frame, _, fit = explored(values, rows.weights, Settings(seed=seed))
    return frame.restore(fit.mixture.normalised(), fit.structure)


class Births:
    """Newcomers are fitted to `rows`, with the `old` mixture held still. All rows so far weigh `total`."""

    def __init__(self, old: Gaussians, form: Estimable | None, floor: ndarray, rows: Rows, total: float) -> None:
        self.old, self.form, self.floor, self.rows, self.total = old, form, floor, rows, total
        self.density = rows.log_density(old)
        if form is None:
            self.typical = old.form.average(old.covariances, old.weights)
        else:
            self.typical = form.average(old.in_form(form).covariances, old.weights)

    def surviving(self, strange: Tensor, settings: Settings) -> Gaussians | None:
        """Of the search's components among the strange rows, those that pay for themselves.

        Their weights are shares of all rows so far.
        """
        if (start := _proposed(rows := self.rows[strange], self.old, settings.seed)) is None:
            return None
        found = self._maximised(rows.moments(start, self.form or DIAGONAL))
        while len(found):
            for _ in range(_STEPS):
                found = self._maximised(self._against_the_old(found).moments(found, self.form or DIAGONAL))
            profits = self._profits(found)
            if (profits > 0).all():
                return found
            # Two that share a group both look needless, so only the worse half of the losers go at a time.
            found = found[np.sort(profits.argsort()[-(-(profits <= 0).sum() // 2) :])]
        return None

    def _against_the_old(self, found: Gaussians) -> Rows:
        background = self.density + math.log(max(1 - found.weights.sum(), 1e-9))
        return self.rows.with_extras(torch.cat([self.rows.extras[:2], background[None]]))

    def _maximised(self, moments: Moments) -> Gaussians:
        weights = moments.counts / self.total
        if self.form is None:
            return Gaussians(weights, moments.means, np.repeat(self.typical[None], len(weights), 0), self.old.form)
        doubt = self.old.dim + 2  # rows; the typical covariance counts as so many
        covariances = ((moments.scatter + doubt * self.typical).T / (moments.counts + doubt)).T
        return Gaussians(weights, moments.means, self.form.above(covariances, self.floor), self.form)

    def _profits(self, found: Gaussians) -> ndarray:
        """What the log-likelihood of all rows would lose without each, less its price.

        Each part of the rows is scored by components that were fitted to the other parts.
        """
        rows, counts, gains = self._against_the_old(found), found.weights * self.total, np.zeros(len(found))
        places = torch.arange(len(rows), device=rows.columns.device)
        for fold in range(_FOLDS):
            seen, unseen = (rows[places[(places % _FOLDS == fold) == side]] for side in (False, True))
            if len(seen) and len(unseen):
                blind = self._maximised(seen.moments(found, self.form or DIAGONAL)).weighted(found.weights)
                density, shares = unseen.posterior(blind)
                others = (1 - shares).clamp_(min=0).log_().maximum(unseen.extras[2] - density)
                gains -= to_numpy(others @ unseen.weights)
        price = _PRICE * math.log(self.total) + found.dim
        return np.where(counts >= FEWEST - 0.5, gains - counts - price, -np.inf)
