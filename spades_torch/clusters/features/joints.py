"""Where neighbouring components meet, and how low the density is there."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.spatial.distance import cdist

from .landscape import Landscape, connected
from .lines import Lines, Look

_NEIGHBOURS = 5  # of each component in many columns: the nearest, and as many of the most flow
_KEPT_DIP = 0.3  # the share of the mixture's dip that counts even if the rows show none: a line can miss a valley
_BORROWED_HEIGHT = 1.0  # a wide component is no peak because its mean happens to lie on a narrow one
_RIPPLE = 0.4  # in log-density: the most that counts of a dip in the mixture which its rows do not show
_DEEPEST = 60.0  # in log-density; deeper is no clearer


class Joints(NamedTuple):
    """Heights are log-densities."""

    peaks: ndarray  # (K,)
    pairs: ndarray  # (P, 2): neighbours, which connect all components
    saddles: ndarray  # (P,)
    z: ndarray  # (P,): the z-score of the dip that the pair's rows show
    separations: ndarray  # (P,): between its means, in widths


def on_landscape(land: Landscape, look: Look) -> Joints:
    """Each saddle lies between the mixture's and what the dip among the pair's rows would make it.

    Gaussians that tile a plateau or a curve ripple, and their rows do not. Where a third component lies between the
    two, their rows show a gap that is none. No saddle lies above either peak, so a faint component bridges no hills.
    """
    mixture, dips, trust = land.mixture, np.minimum(land.dips, _DEEPEST), land.alone**2
    own = mixture.log_heights
    peaks, fitted = np.minimum(land.heights, own + _BORROWED_HEIGHT), land.heights[land.pairs].min(1) - dips
    filled = np.maximum(fitted, own[land.pairs].min(1) - look.depth)
    saddles = np.minimum(filled - np.minimum((filled - fitted) / 2, _RIPPLE), peaks[land.pairs].min(1))
    noise = np.sqrt(mixture.dim / 2 / np.maximum(land.counts, 1))
    expected = np.sqrt(land.counts[land.pairs].min(1)) * -np.expm1(-land.dips / 2)
    z = trust * look.z + (1 - trust) * expected
    return Joints(peaks - noise, land.pairs, saddles, z, look.separation)


def on_lines(lines: Lines, flows: ndarray) -> Joints:
    """For many columns, where heights differ by more than any valley. All peaks count as level, and each dip is that
    of two Gaussians as far apart as the rows are on their line."""
    groups = np.arange(len(flows))
    _, means, covariances = lines.moments(groups)
    radii = lines.variances(covariances).sum(1)
    gaps = cdist(means, means, "sqeuclidean") / (radii[:, None] + radii)
    orders = gaps, -flows / np.sqrt(flows.sum(1) + 1)
    pairs = connected(np.hstack([order.argsort(1)[:, :_NEIGHBOURS] for order in orders]), gaps)

    look = lines.look(pairs)
    dips = np.clip(look.separation**2 / 8 - math.log(2), 0, _DEEPEST)
    shown = np.clip(look.depth, _KEPT_DIP * dips, dips)
    return Joints(np.zeros(len(groups)), pairs, -(dips + shown) / 2, look.z, look.separation)
