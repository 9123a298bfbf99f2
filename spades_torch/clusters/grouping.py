"""Make the tree of a mixture."""

from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray

from ..em.gaussians import Gaussians
from ..em.rows import Rows
from .features.cloud import Cloud
from .features.groups import WIDE, Groups, wideness
from .features.joints import as_fitted, on_landscape, on_lines
from .features.landscape import Landscape
from .features.lines import Lines
from .rule import tree_of
from .tree import Tree

_SETTLED = 0.9  # a probability that leaves the rows nothing to decide
_FAR_WIDER = 0.55  # in log-width, which is three times the variance
_WIDE_BACKGROUND = 0.8  # in log-width, over the average component
_MOST_DRAWS = 5000  # that stand in for rows which are not at hand


def linked_tree(mixture: Gaussians, counts: ndarray, rows: Rows, grid: ndarray, rng: np.random.Generator) -> Tree:
    """`counts`, (K,), are the independent rows behind the components, and `grid`, (d,), the least variances that the
    columns' resolutions set. The rows have no gaps."""
    if len(mixture) == 1:
        return Tree.of([])
    land = landscape(mixture, counts)
    if land and _by_valleys(land, shown=0.5).joins[0].probability > _SETTLED:
        tree = _by_valleys(land, shown=1.0)
    else:
        tree = tree_of(observed(Cloud.of(rows, mixture, grid, rng), counts, land))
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


def _by_valleys(land: Landscape, shown: float) -> Tree:
    """From the mixture alone, if its rows showed this share of its dips."""
    unknown, table = np.zeros(len(land.pairs)), np.ones_like(land.distances)
    joints, wide = as_fitted(land, shown), wideness(land.mixture.dim)
    return tree_of(Groups(joints, unknown, unknown, land.counts, table, table, 1.0, 1.0, unknown, wide), "valley")


def observed(cloud: Cloud, counts: ndarray, land: Landscape | None) -> Groups:
    lines, graph = Lines(cloud), cloud.graph()
    joints = on_lines(lines, graph.links) if land is None else on_landscape(land, lines.look(land.pairs))
    return Groups(
        joints=joints,
        stretches=lines.stretches(joints.pairs),
        slendernesses=lines.slendernesses()[joints.pairs].min(1),
        counts=counts,
        overlaps=cloud.overlaps,
        links=graph.links,
        dimension=graph.dimension,
        outer_dimension=graph.outer_dimension,
        gaps=graph.gaps(joints.pairs),
        wide=wideness(cloud.points.shape[1]),
    )


def _vast(mixture: Gaussians, clusters: ndarray) -> ndarray:
    """Whether each component covers a far narrower one of another cluster, (K,), as shared tails and clutter do."""
    means, log_widths = torch.from_numpy(mixture.means.copy()), -mixture.log_peaks / mixture.dim
    if np.ptp(log_widths) < _FAR_WIDER:
        return np.zeros(len(mixture), bool)
    distances = mixture.form.distances(means.T, means[..., None], torch.from_numpy(mixture.factors)).numpy()
    covered = (distances < mixture.dim + 1) & (log_widths[:, None] > log_widths + _FAR_WIDER)
    return (covered & (clusters[:, None] != clusters)).any(1)
