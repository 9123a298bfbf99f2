"""The rule that tells how likely two neighbouring groups of components are to be different clusters.

Three reasons can speak for that, and their odds add up. The log-odds of each are linear in a few features.
`docs/clusters.md` explains them, and `python -m experiments experiment=linkage` prints these coefficients.
"""

import math
from collections.abc import Callable

import numpy as np

from .features.groups import Features, Groups
from .tree import Join, Tree

COEFFICIENTS: dict[str, dict[str, float]] = {
    "valley": {"constant": -24.8, "valley": 6.9, "waist": 8.4, "dip": 9.1, "overlap": -2.4},
    "border": {"constant": 5.9, "overlap": -3.1, "scant": -10.8, "steep": 5.6, "flow": -3.3, "pieces": -15.1},
    "community": {
        "constant": -4.8,
        "flow": -2.6,
        "neck": 3.4,
        "planar": -12.0,
        "overlap": -0.6,
        "waist": 2.6,
        "scant": -1.5,
        "steep": 2.8,
    },
}


def odds_of(features: Features) -> float:
    reasons = (sum(getattr(features, name) * factor for name, factor in own.items()) for own in COEFFICIENTS.values())
    return sum(map(math.exp, reasons))


def tree_of(groups: Groups, judge: Callable[[int], float] | None = None) -> Tree:
    """Join the nearest two groups that are likelier one than two, until there are none; and then the nearest two.

    A pair that is kept apart is judged again once either has grown. So a chance gap costs one cluster, and does not end
    the joining elsewhere. `judge` gives the odds at a joint, in place of the rule.
    """
    judge = judge or (lambda joint: odds_of(groups.features(joint)))
    joins, apart = [Join(0, 0, 0.0, 0.0)], np.zeros((len(groups.owners),) * 2, bool)
    while len(order := groups.in_order()):
        clear = joins[-1].clarity > 1
        for joint in () if clear else order[~apart[tuple(groups.ends[:, order])]]:
            a, b = groups.ends[:, joint]
            if not apart[a, b] and (odds := judge(joint)) <= 1:
                apart[a] = apart[:, a] = False
                break
            apart[a, b] = apart[b, a] = True
        else:
            odds = max(judge(joint := order[0]), math.nextafter(1, 2))
        first, second = groups.joints.pairs[joint].tolist()
        joins.append(Join(first, second, groups.depth(joint), max(odds, joins[-1].clarity)))
        groups.join(joint)
    return Tree.of(joins[1:])
