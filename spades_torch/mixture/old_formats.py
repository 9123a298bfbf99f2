"""Everything that opens the files and checkpoints of earlier formats. Each is first brought to the present one."""

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from ..clusters.features.landscape import Landscape
from ..clusters.tree import Join, Tree
from ..columns.piles import NO_CENSORING
from ..data.tally import Tally
from ..em.gaussians import Gaussians
from .memory import Memory
from .packed import unpack

Saved = dict[str, Any]

_GAUSSIAN = {"scales": [1.0], "shares": [1.0]}  # the outlines of format 1 have no layers
_LATER: Saved = {"warp": [], "limits": [], "tails": None, "reference": None}  # in files and checkpoints alike
_LATER_IN_FILES: Saved = {"piles": [], "fills": [], "copies": 1}
_LATER_IN_FILES |= dict.fromkeys(["tree", "n_parameters", "other_outlines", "memory", "lineage"])
_NO_DIP = 0.02  # in log-density; a component with no more than this on its way uphill lies on another's slope
_LEAST_DIP = 0.1
_MEAN_COST = 0.7  # of BIC's price for a weight and a mean: the unit of clarity


def upgraded_document(saved: Saved) -> Saved:
    """Of a `mixture.json`. Format 1 gets None for its tree, which can be made only once the rest has been checked."""
    saved = _LATER | _LATER_IN_FILES | saved
    if (memory := saved["memory"]) and "waiting" not in memory:
        # Format 3 has the sums of three rows at a time. A draw that no seed repeats stands in, and hides them.
        floor, weights, means, variances = (unpack(memory[key]) for key in ("floor", "weights", "means", "variances"))
        draws = np.random.default_rng().normal(means, np.sqrt(variances.clip(0)))
        saved["memory"] = Memory(floor, draws, np.c_[weights, weights], memory.get("guided")).export()
    return saved | {
        "tree": saved["tree"] and {"intervals": False} | saved["tree"],
        "outlines": saved["outlines"] and _GAUSSIAN | saved["outlines"],
    }


def upgraded_state(saved: Saved) -> Saved:
    """Of a mixture's fit in a checkpoint."""
    first = {"uncensored": [], "skewed": None, "tiled": False, "evidence": [Tally(*saved["tally"]).n]}
    saved = _LATER | first | saved | {"stage": saved["stage"].replace("confirm", "resample")}
    if "tree" not in saved:
        mixture = Gaussians.from_tensors(saved["mixture"])
        counts = saved["evidence"][0] * mixture.weights
        saved["tree"] = given_tree(mixture, counts, *map(np.array, saved["clusters"])).export()
    whole = {"observed": torch.ones_like(saved["frame"]["centre"]), "censoring": NO_CENSORING.export()}
    frame = whole | {"subspace": None, "fills": []} | saved["frame"]
    return saved | {
        "frame": frame | {"censoring": {"guide": None} | frame["censoring"]},
        "tree": {"intervals": False} | saved["tree"],
        "outlines": saved["outlines"] and _GAUSSIAN | saved["outlines"],
    }


def given_tree(mixture: Gaussians, counts: ndarray, labels: ndarray, votes: ndarray) -> Tree:
    """A tree for format 1, which holds only the clusters.

    Its coarser levels must stay as they were, so the rule has no say. Each component first joins the peak on whose
    slope it lies. Then hills meet at their highest saddles, and a join is the clearer the more rows and depth it has.
    """
    if len(mixture) == 1:
        return Tree.of([])
    firsts = np.unique(labels, return_index=True)[1]
    land = Landscape.of(mixture, counts, firsts[labels])
    price = _MEAN_COST * (mixture.dim + 1) * math.log(max(counts.sum(), 2))
    order = np.r_[_slopes(land), np.argsort(-land.saddles, kind="stable")]
    across = labels[land.pairs[:, 0]] != labels[land.pairs[:, 1]]

    hills, islands, joins = np.arange(len(mixture)), np.arange(len(mixture)), []
    for pair in order[across[order].argsort(kind="stable")]:
        low, high = sorted(land.pairs[pair].tolist(), key=lambda j: land.heights[hills == hills[j]].max())
        if islands[low] == islands[high]:
            continue
        lower, upper = hills == hills[low], hills == hills[high]
        depth = max(0.0, float(land.heights[lower].max() - land.saddles[pair]))
        weight = float(min(counts[lower].sum(), counts[upper].sum())) * math.sqrt(depth + _LEAST_DIP) / price
        joins.append(Join(low, high, depth, 1 + weight if across[pair] else weight / (1 + weight)))
        islands[islands == islands[low]] = islands[high]
        if not across[pair]:
            hills[lower] = hills[high]
    return Tree(sorted(joins, key=lambda join: join.clarity), len(firsts), ~votes)


def _slopes(land: Landscape) -> ndarray:
    """For each component on a slope, highest first, its pair with the nearest neighbour uphill."""
    lower = land.pairs[np.arange(len(land.pairs)), land.heights[land.pairs].argmin(1)]
    smooth = np.flatnonzero(land.dips < _NO_DIP)
    smooth = smooth[land.gaps[tuple(land.pairs[smooth].T)].argsort(kind="stable")]
    nearest = smooth[np.unique(lower[smooth], return_index=True)[1]]
    return nearest[np.argsort(-land.heights[lower[nearest]], kind="stable")]
