"""Join the two groups that are likeliest to be one, until one is left."""

import math
from collections.abc import Callable

import numpy as np
from numpy import ndarray

from .features.groups import Groups
from .tree import Join

Judge = Callable[[ndarray], ndarray]  # from pairs of groups, (P, 2), to the log-odds that they are different


def joins(groups: Groups, judge: Judge) -> list[Join]:
    """A join's clarity is the odds against it, or against an earlier one if those are higher."""
    odds, found, level = np.full(groups.highest.shape, np.inf), [], -math.inf
    pairs = groups.joints.pairs
    while len(pairs):
        odds[tuple(pairs.T)] = judge(pairs)
        kept, gone = sorted(map(int, np.unravel_index(odds.argmin(), odds.shape)))
        level, ends = max(level, odds.min()), groups.joints.pairs[groups.highest[kept, gone]].tolist()
        found.append(Join(ends[0], ends[1], float(groups.depths(np.array([[kept, gone]]))[0]), math.exp(level)))

        groups.join(kept, gone)
        odds[[kept, gone]] = odds[:, [kept, gone]] = np.inf
        others = np.flatnonzero(groups.highest[kept] >= 0)
        pairs = np.stack([np.full_like(others, kept), others], 1)
    return found
