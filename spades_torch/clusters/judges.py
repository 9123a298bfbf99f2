"""Who decides whether two hills are two clusters: the rows, the density alone, or labels that are given."""

import math

import numpy as np
from numpy import ndarray

from ..em.gaussians import Gaussians, join
from ..em.problem import FEW
from .dips import Witness
from .flooding import Meeting
from .landscape import Landscape, log_density

# Depths are in log-density.
_LEAST_DIP = 0.1  # the saddle must be about a tenth lower than the lower peak
_CLEAR_DIP = 2.0  # more than tiles ripple at a joint
_RIPPLE = 10.0  # without rows, a shallower dip beside a hill of m rows must have m × depth² above this times log n
_SHALLOW = 0.6  # such a dip may come of a bend or a kink, so the rows must show more than those explain
_PLAIN_DIP = 1.3  # that of Gaussians four widths apart; tiles side by side ripple less
_DEEP = 3.5  # more than the heights of Gaussians on one plateau or curve differ; such a dip needs no witness
_CHASM = 6.0  # so deep that two components do not touch, whatever a projection of their rows shows
_SHOULDER = 0.3  # the rows may show about this much of a dip that the mixture has smoothed away
_KEPT_RIPPLE = 0.3  # the share of a ripple that still counts once the rows deny it, so that deeper ones flood later
_HOLLOW = 1.0  # a hill whose density at its own centre is this far below its components' is a ring or an arc
_MEAN_COST = 0.7  # a hill's rows times its depth must pay this share of BIC's price for a weight and a mean
_FEW_ROWS = 4.0  # times log n: the size that chance clumps reach

# Evidence is twice a log-likelihood ratio. It is the best of many windows, at a joint that the fit has put into the
# widest gap nearby, so a level density often gives 5 and seldom 9.
_LEVEL = 9.0  # less than this shows no dip between two components
_CONFIRMED = 6.0  # a dip needs this much, and more where chance has more room:
_PER_JOINT = 1.5  # times the logarithm of the hills' components,
_PER_ROWS, _MANY_ROWS = 2.5, 100  # times log(rows / this), for the planes that EM can turn to a gap beyond 2 columns,
_SMALL_HILL = 5.0  # beside a hill that is no larger than a chance clump,
_END_TO_END = 2.0  # and times log K along a curve, which a single gap would part
_NO_KINK = 1.75  # a shallow dip at a joint that is no curve's needs this multiple to stand on its own
_FROM_AFAR = 2.5  # a dip that only whole hills show needs this multiple, because projecting them can distort
_POWERLESS = 100.0  # rows × depth²; with less, a real dip often fails to give the evidence above
_VISIBLE, _LEANING = 0.45, 5.0  # the depth of Gaussians three widths apart, and what a level density often gives
_SURE = 300.0  # rows × depth; no witness would deny a dip with this much
_ELONGATED = 1.6  # a component points at its neighbour if it is this much wider that way than on average
_SLENDER, _ROUND_A_BEND = 1.5, 0.75  # or if it is this much longer than wide, and its axis has this cosine with the gap
_SIDES = (2.0, 6.0)  # squared distances: a joint is looked at with the closest components, and with more
_WIDEST_TUBE = 6  # in more columns, a tube around an axis fills with rows of clusters that merely pass by


class ByDensity:
    """For a mixture without its rows."""

    def __init__(self, land: Landscape) -> None:
        self.land, self.log_n = land, math.log(max(land.counts.sum(), 2))
        self.price = _MEAN_COST * (land.mixture.dim + 1) * self.log_n

    def order(self) -> ndarray:
        return np.r_[self.land.slopes, np.argsort(-self.land.saddles, kind="stable")]

    def stay_apart(self, meeting: Meeting) -> bool:
        ripple = np.clip(math.sqrt(_RIPPLE * self.log_n / max(meeting.rows, 1e-9)), _LEAST_DIP, _CLEAR_DIP)
        return meeting.depth > ripple and meeting.rows * meeting.depth > self.price

    def weigh(self, meeting: Meeting) -> float:
        return meeting.rows * math.sqrt(meeting.depth + _LEAST_DIP) / self.price


class ByLabels(ByDensity):
    """For a mixture whose clusters are settled, and that only lacks a tree."""

    def __init__(self, land: Landscape, labels: ndarray) -> None:
        super().__init__(land)
        self.across = labels[land.pairs[:, 0]] != labels[land.pairs[:, 1]]

    def order(self) -> ndarray:
        order = super().order()
        return order[self.across[order].argsort(kind="stable")]

    def stay_apart(self, meeting: Meeting) -> bool:
        return bool(self.across[meeting.pair])


class ByRows(ByDensity):
    def __init__(self, land: Landscape, witness: Witness) -> None:
        super().__init__(land)
        self.witness, self.slopes = witness, set(land.slopes.tolist())
        self.peaks = land.heights - np.sqrt(land.mixture.dim / 2 / np.maximum(land.counts, 1))  # less their noise
        self.saddles = self._filled_saddles()

    def _filled_saddles(self) -> ndarray:
        """The saddles, raised where the rows show no dip. They rise only to the two components' own heights."""
        land = self.land
        own_heights = np.log(land.mixture.weights) + land.mixture.log_peaks
        filled = own_heights[land.pairs].min(1) - _KEPT_RIPPLE * land.dips
        doubtful = (filled > land.saddles) & (land.dips < _CHASM) & (land.counts[land.pairs].min(1) * land.dips < _SURE)
        saddles = land.saddles.copy()
        for pair in np.flatnonzero(doubtful):
            one, other = land.pairs[pair, :, None]
            if not self.witness.shows(one, other, _LEVEL):
                saddles[pair] = filled[pair]
        return saddles

    def order(self) -> ndarray:
        return np.r_[self.land.slopes, np.argsort(-self.saddles, kind="stable")]

    def stay_apart(self, meeting: Meeting) -> bool:
        if meeting.pair in self.slopes or meeting.rows * max(meeting.depth, _SHOULDER) < self.price:
            return False
        depth = min(self.peaks[meeting.lower].max(), self.peaks[meeting.upper].max()) - self.saddles[meeting.pair]
        if depth > (_CHASM if self._is_small(meeting) else _DEEP):
            return True
        return meeting.depth > _LEAST_DIP and (
            self._dip_at_the_joint(meeting)
            or self.dip_between(meeting.lower, meeting.upper, unbent=_is_shallow(meeting))
            or self._too_few_to_deny(meeting)
        )

    def _too_few_to_deny(self, meeting: Meeting) -> bool:
        """A few rows could not confirm even a real dip. Between a few components, they need only lean that way."""
        land = self.land
        powerless = meeting.rows * land.dips[meeting.pair] ** 2 < _POWERLESS and len(land.mixture) <= FEW
        visible = meeting.depth > _VISIBLE and meeting.rows * meeting.depth > self.price
        if not (powerless and visible) or _end_to_end(land.mixture[list(meeting.ends)]):
            return False
        return self._pair_shows(meeting, _LEANING)

    def _pair_shows(self, meeting: Meeting, needed: float) -> bool:
        one, other = self.land.pairs[meeting.pair, :, None]
        return self.witness.shows(one, other, needed, _is_shallow(meeting))

    def _is_small(self, meeting: Meeting) -> bool:
        return meeting.rows < _FEW_ROWS * self.log_n

    def _needed(self, meeting: Meeting) -> float:
        joints = _PER_JOINT * math.log(len(meeting.lower) + len(meeting.upper))
        rows = _PER_ROWS * math.log(max(1, self.land.counts[list(meeting.ends)].min() / _MANY_ROWS))
        return _CONFIRMED + joints + rows * (self.land.mixture.dim > 2) + _SMALL_HILL * self._is_small(meeting)

    def _confirmed(self, first: ndarray, second: ndarray, needed: float, unbent: bool) -> bool:
        return self.witness.shows(first, second, needed, unbent) and (
            self.land.mixture.dim > _WIDEST_TUBE or self.witness.shows_with_strangers(first, second, needed)
        )

    def _dip_at_the_joint(self, meeting: Meeting) -> bool:
        land, hills = self.land, (meeting.lower, meeting.upper)
        on_a_curve, dip = _end_to_end(land.mixture[list(meeting.ends)]), land.dips[meeting.pair]
        if not on_a_curve and dip > _PLAIN_DIP and land.counts[list(meeting.ends)].min() * dip > _SURE:
            return True
        needed = self._needed(meeting) + _END_TO_END * math.log(len(land.mixture)) * on_a_curve
        if not self._pair_shows(meeting, _CONFIRMED / 2):
            return False

        shallow = _is_shallow(meeting)
        for near in _SIDES:
            first, second = (hill[land.gaps[end, hill] < near] for end, hill in zip(meeting.ends, hills))
            depth = min(land.heights[first].max(), land.heights[second].max()) - land.saddles[meeting.pair]
            if depth > _LEAST_DIP and self._confirmed(first, second, needed, shallow):
                return (
                    not shallow
                    or (not on_a_curve and self._confirmed(first, second, _NO_KINK * needed, unbent=True))
                    or self.witness.shows(meeting.lower, meeting.upper, needed, unbent=True)
                )
        return False

    def dip_between(self, first: ndarray, second: ndarray, *, unbent: bool) -> bool:
        """Whether two whole hills show a dip."""
        needed = _FROM_AFAR * (_CONFIRMED + _PER_JOINT * math.log(len(first) + len(second)))
        mixture = self.land.mixture
        if _end_to_end(join([mixture.pooled(first[None]), mixture.pooled(second[None])])):
            needed *= _FROM_AFAR
        return self._is_solid(first) and self._is_solid(second) and self._confirmed(first, second, needed, unbent)

    def _is_solid(self, hill: ndarray) -> bool:
        if len(hill) == 1:
            return True
        parts = self.land.mixture[hill]
        centre = parts.normalised().weights @ parts.means
        usual = parts.normalised().weights @ self.land.heights[hill]
        return bool(log_density(parts, centre[None])[0] > usual - _HOLLOW)


def _is_shallow(meeting: Meeting) -> bool:
    return meeting.depth < _SHALLOW


def _end_to_end(pair: Gaussians) -> bool:
    gap = pair.means[1] - pair.means[0]
    along = pair.form.seen_along(pair.covariances, gap[:, None] / max(np.linalg.norm(gap), 1e-300)).ravel()
    average = np.exp(pair.form.log_determinants(pair.factors) / pair.dim)
    if (along > _ELONGATED**2 * average).all():
        return True
    if not 1 < pair.dim <= _WIDEST_TUBE:
        return False

    variances, axes = np.linalg.eigh(pair.matrices)
    aligned = np.abs(axes[..., -1] @ gap) > _ROUND_A_BEND * np.linalg.norm(gap)
    return bool((aligned & (variances[:, -1] > _SLENDER**2 * variances[:, -2])).all())
