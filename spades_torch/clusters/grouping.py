"""Make the tree of a mixture."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from ..em.gaussians import Gaussians
from ..em.rows import Rows
from .features.cloud import Cloud, Links
from .features.groups import WIDE, Groups, LinkedGroups
from .features.joints import Joints, as_fitted, on_landscape, on_lines
from .features.landscape import Landscape
from .features.lines import Lines
from .linkage import joins
from .rule import by_the_valley, log_odds
from .tree import Tree

_SETTLED = 1.0  # log-odds that leave the neighbours' say, which seldom takes more away, nothing to decide
_FAR_WIDER = 0.55  # in log-width, which is three times the variance
_WIDE_BACKGROUND = 0.8  # in log-width, over the average component
_MOST_DRAWS = 5000  # that stand in for rows which are not at hand


class Observed(NamedTuple):
    """What the rule needs to know of a mixture and its rows."""

    joints: Joints
    counts: ndarray
    cloud: Cloud
    links: Links


def linked_tree(mixture: Gaussians, counts: ndarray, rows: Rows, grid: ndarray, rng: np.random.Generator) -> Tree:
    """`counts`, (K,), are the independent rows behind the components, and `grid`, (d,), the least variances that the
    columns' resolutions set. The rows have no gaps."""
    if len(mixture) == 1:
        return Tree.of([])
    land = landscape(mixture, counts)
    if land and _is_settled(land):
        plain = Groups(as_fitted(land), counts)
        tree = Tree.of(joins(plain, lambda pairs: by_the_valley(plain.features(pairs))))
    else:
        linked = LinkedGroups(*observed(Cloud.of(rows, mixture, grid, rng), counts, land))
        tree = Tree.of(joins(linked, lambda pairs: log_odds(linked.features(pairs))))
    return replace(tree, backgrounds=_vast(mixture, tree.of_component))


def drawn_tree(mixture: Gaussians, n: float) -> Tree:
    """For a mixture that stands for n rows which are not at hand."""
    rng, size = np.random.default_rng(0), int(np.clip(n, 2, _MOST_DRAWS))
    centre = mixture.weights @ mixture.means
    scale = np.sqrt(mixture.weights @ (mixture.variances + (mixture.means - centre) ** 2))
    standard = mixture.moved(1 / scale, -centre / scale)
    rows = Rows.of(torch.from_numpy(standard.draw(size, rng)[0]), torch.full((size,), n / size))
    tree = linked_tree(standard, n * mixture.weights, rows, np.zeros(mixture.dim), rng)
    return replace(tree, intervals=mixture.dim == 1)


def ordinary_components(mixture: Gaussians, tree: Tree, least_share: float) -> ndarray:
    """All but those of small groups, and backgrounds far wider than the rest, (K,)."""
    log_widths = np.broadcast_to(-mixture.log_peaks / mixture.dim, len(mixture))
    wide = tree.backgrounds & (log_widths > mixture.weights @ log_widths + _WIDE_BACKGROUND)
    ordinary = ~(wide | tree.small(mixture.weights, least_share))
    return ordinary | ~ordinary.any()


def landscape(mixture: Gaussians, counts: ndarray) -> Landscape | None:
    return Landscape.of(mixture.closed, counts) if mixture.dim <= WIDE else None


def _is_settled(land: Landscape) -> bool:
    """Whether every two components would stay apart even if their rows showed only half of the mixture's dip."""
    worst = Groups(on_landscape(land, land.dips / 2, np.zeros(len(land.pairs))), land.counts)
    return bool(by_the_valley(worst.features(land.pairs)).min() > _SETTLED)


def observed(cloud: Cloud, counts: ndarray, land: Landscape | None) -> Observed:
    lines, links = Lines(cloud), cloud.links()
    if land is None:
        return Observed(on_lines(lines, links.far), counts, cloud, links)
    look = lines.look(land.pairs)
    return Observed(on_landscape(land, look.depth, look.z), counts, cloud, links)


def _vast(mixture: Gaussians, clusters: ndarray) -> ndarray:
    """Whether each component covers a far narrower one of another cluster, (K,), as shared tails and clutter do."""
    means, log_widths = torch.from_numpy(mixture.means.copy()), -mixture.log_peaks / mixture.dim
    if np.ptp(log_widths) < _FAR_WIDER:
        return np.zeros(len(mixture), bool)
    distances = mixture.form.distances(means.T, means[..., None], torch.from_numpy(mixture.factors)).numpy()
    covered = (distances < mixture.dim + 1) & (log_widths[:, None] > log_widths + _FAR_WIDER)
    return (covered & (clusters[:, None] != clusters)).any(1)
