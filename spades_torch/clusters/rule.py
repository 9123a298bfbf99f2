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
    "valley": {"constant": -25.4, "waist": 8.7, "dip": 9.2, "overlap": -2.4, "valley": 6.8},
    "border": {"constant": 5.8, "overlap": -3.0, "scant": -10.6, "steep": 5.5, "flow": -3.3, "pieces": -14.8},
    "community": {
        "constant": -5.0,
        "flow": -3.0,
        "neck": 3.6,
        "planar": -14.3,
        "overlap": -0.4,
        "waist": 2.8,
        "scant": -1.4,
        "steep": 3.4,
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
