"""What the eigenvalues of some scatter matrices say of their covariances.

Each covariance has an inverse-Wishart prior. Its mean is the identity times a volume of the covariance's own, and it
counts as ν rows. The evidence, with the covariance integrated out, depends on the scatter only through its
eigenvalues. So ν and the volumes are fitted without a pass over the rows, and ν spans `tied` to `full`.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import gammaln

LEAST_PRIOR, MOST_PRIOR = 1e-3, 1e3  # ν over d; beyond these a blend is `full` or `tied` to many digits
_STRIDES = (2.0, 0.5)  # in log ν: the search walks in long steps and then in short ones
_NEWTON_STEPS, _LONGEST_STEP, _SETTLED = 30, 1.5, 1e-3  # in log-volume
_LEAST_VOLUME = 1e-9  # of the shared one, or of the largest; that of equal rows is 0
_LEAST_LEFT = 1e-9  # degrees of freedom, so that a scatter with none has no say
_CLEAR_SPIKE = 1.5  # times the largest eigenvalue that noise would give
_NEGLIGIBLE = 1e-3  # nats a row for each column; directions that together gain less are not kept


class Blend(NamedTuple):
    """The prior."""

    rows: float  # ν
    typical: float  # the volume towards which each one is drawn, as if by one more row


class Estimate(NamedTuple):
    """Of K covariances: `variances` along the first `ranks` directions of their scatters, and `levels` across."""

    levels: ndarray  # (K,)
    ranks: ndarray  # (K,)
    variances: ndarray  # (K, r)
    rows: ndarray  # (K,): the rows, real or of the prior, that each rests on

    @property
    def kept(self) -> ndarray:
        return np.arange(self.variances.shape[1]) < self.ranks[:, None]


@dataclass(frozen=True, eq=False)
class Spectra:
    values: ndarray  # (K, r): eigenvalues, largest first; the other d − r are 0
    freedom: ndarray  # (K,): the degrees of freedom, which are the rows less one
    d: int

    def best_blend(self, near: Blend | None = None) -> Blend:
        """The prior with the most evidence, sought from one that is `near`."""
        typical = _typical(self.values.sum(1) / self.freedom / self.d, self.freedom)
        low, high = math.log(LEAST_PRIOR * self.d), math.log(MOST_PRIOR * self.d)

        @cache
        def misfit(place: float) -> float:
            return float(self.misfits(Blend(math.exp(place), typical)).sum()) if low <= place <= high else math.inf

        place = math.log(near.rows if near else self.d)
        for stride in _STRIDES[near is not None :]:
            place = min((round(place / stride) + step for step in (-1, 0, 1)), key=lambda at: misfit(at * stride))
            place *= stride
            while (best := min(place, place - stride, place + stride, key=misfit)) != place:
                place = best
        return Blend(math.exp(place), typical)

    def prior_scatters(self, blend: Blend) -> ndarray:
        """ν times the likeliest volumes, (K,), by Newton's method."""
        d, total = self.d, blend.rows + self.d + 1 + self.freedom
        prior = blend.rows * (self.values.sum(1) / d + blend.typical) / (self.freedom + 1)
        for _ in range(_NEWTON_STEPS):
            shares, pull = self.values / (prior[:, None] + self.values), d * blend.rows * blend.typical / prior
            slope = total * shares.sum(1) + pull - d * (self.freedom + 1)
            step = (slope / (total * (shares - shares**2).sum(1) + pull)).clip(-_LONGEST_STEP, _LONGEST_STEP)
            prior = prior * np.exp(step)
            if np.abs(step).max() < _SETTLED:
                break
        return prior

    def misfits(self, blend: Blend) -> ndarray:
        """−2 log of each scatter's evidence, (K,)."""
        prior, before = self.prior_scatters(blend), blend.rows + self.d + 1
        after, steps = before + self.freedom, np.arange(self.d)
        gammas = gammaln((after[:, None] - steps) / 2) - gammaln((before - steps) / 2)
        spread = after * np.log1p(self.values / prior[:, None]).sum(1)
        return self.freedom * self.d * np.log(math.pi * prior) + spread - 2 * gammas.sum(1)

    def steadied(self, blend: Blend) -> ndarray:
        """The eigenvalues as they count towards a shared matrix, (K, r).

        The volume is taken out, and a direction that is long in one component alone counts for little.
        """
        total = blend.rows + self.d + 1 + self.freedom
        return total[:, None] * self.values / (self.prior_scatters(blend)[:, None] + self.values)

    def estimate(self, blend: Blend) -> Estimate:
        """The posterior means. If all but a few clear directions are noise, only those few are kept."""
        if (ranks := self._clear_ranks()) is not None:
            rest = (self.values * (np.arange(self.values.shape[1]) >= ranks[:, None])).sum(1) / (self.d - ranks)
            left = np.maximum(self.freedom - ranks, _LEAST_LEFT)
            # The prior's volume counts the clear directions, and would swamp the noise beside long ones. It serves a
            # single scatter, which has no others to be drawn towards, and no noise at all if columns are collinear.
            typical = _typical(rest / left, left) if len(rest) > 1 else blend.typical
            levels = (rest + typical) / (self.freedom - ranks + 1)
            rows = self.freedom + 1
            return Estimate(levels, ranks, np.maximum(self.values / rows[:, None], levels[:, None]), rows)

        prior, rows = self.prior_scatters(blend), blend.rows + self.freedom
        least = self.values[:, -1] if self.values.shape[1] == self.d else 0.0
        variances, levels = (prior[:, None] + self.values) / rows[:, None], (prior + least) / rows
        return Estimate(levels, (variances > (1 + _NEGLIGIBLE) * levels[:, None]).sum(1), variances, rows)

    def _clear_ranks(self) -> ndarray | None:
        """How many eigenvalues of each scatter stand clear of the rest, or None if the rest is more than noise."""
        values, own = np.c_[self.values, np.zeros(len(self.values))], np.arange(len(self.values))
        taken = np.arange(values.shape[1])
        columns, rows = np.maximum(self.d - taken, 1), np.maximum(self.freedom[:, None] - taken, 1)
        sums, squares = ((values[:, ::-1] ** power).cumsum(1)[:, ::-1] for power in (1, 2))
        edges = sums / columns / rows * (np.sqrt(columns) + np.sqrt(rows)) ** 2  # Marchenko and Pastur's
        ranks = (values > _CLEAR_SPIKE * edges).argmin(1)

        columns, rows, sums, squares = columns[ranks], rows[own, ranks], sums[own, ranks], squares[own, ranks]
        observed = columns * squares / np.maximum(sums**2, 1e-300)
        excess = np.average(observed - columns * (columns + rows + 1) / (rows * columns + 2), weights=self.freedom)
        # A blend recovers the share excess / (excess + noise) of this dispersion, and gains a quarter of that.
        gain = np.average(max(excess, 0) ** 2 / (max(excess, 0) + columns / rows), weights=self.freedom) / 4
        return ranks if gain < _NEGLIGIBLE else None


def _typical(volumes: ndarray, weights: ndarray) -> float:
    """Their geometric mean."""
    volumes = np.maximum(volumes, _LEAST_VOLUME)
    return math.exp(np.average(np.log(np.maximum(volumes, _LEAST_VOLUME * volumes.max())), weights=weights))
