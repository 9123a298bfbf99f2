"""Make the tree of a mixture."""

from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from ..data.arrays import to_numpy
from ..em.gaussians import Gaussians
from ..em.rows import Rows
from .backgrounds import vast
from .features.cloud import Cloud
from .features.groups import Groups
from .features.joints import as_fitted, on_landscape, on_lines
from .features.landscape import Landscape
from .features.lines import Lines
from .features.waist import Shapes
from .rule import tree_of
from .tree import Join, Tree

_SETTLED = 0.9  # a probability that leaves the rows nothing to decide
_WIDEST_LANDSCAPE = 12  # columns. In more, the components' heights differ by more than any valley.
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
    return replace(tree, backgrounds=vast(mixture, tree.of_component))


def drawn_tree(mixture: Gaussians, n: float) -> Tree:
    """For a mixture that stands for n rows which are not at hand."""
    rng, size = np.random.default_rng(0), int(np.clip(n, 2, _MOST_DRAWS))
    centre, scale = mixture.centre_and_widths
    standard = mixture.moved(1 / scale, -centre / scale)
    rows = Rows.of(torch.from_numpy(standard.draw(size, rng)[0]), torch.full((size,), n / size))
    tree = linked_tree(standard, n * mixture.weights, rows, np.zeros(mixture.dim), rng)
    return replace(tree, intervals=mixture.dim == 1)


def landscape(mixture: Gaussians, counts: ndarray) -> Landscape | None:
    return Landscape.of(mixture.closed, counts) if mixture.dim <= _WIDEST_LANDSCAPE else None


def _by_valleys(land: Landscape, shown: float) -> Tree:
    """From the mixture alone, if its rows showed this share of its dips."""
    unknown = np.zeros(len(land.pairs))
    groups = Groups(
        joints=as_fitted(land, shown),
        shapes=Shapes.of(land.mixture, land.counts, shown),
        stretches=unknown,
        slendernesses=unknown,
        counts=land.counts,
        overlaps=np.zeros_like(land.distances),
        links=np.ones_like(land.distances),
        copies=0.0,
        mixings=unknown,
        columns=float(land.mixture.dim),
    )
    return tree_of(groups, "valley")


def observed(cloud: Cloud, counts: ndarray, land: Landscape | None) -> Groups:
    lines, graph = Lines(cloud), cloud.graph()
    joints = on_lines(lines, graph.links) if land is None else on_landscape(land, lines.look(land.pairs))
    return Groups(
        joints=joints,
        shapes=Shapes.seen(lines, counts) if land is None else Shapes.of(land.mixture, counts),
        stretches=lines.stretches(joints.pairs),
        slendernesses=lines.slendernesses()[joints.pairs].min(1),
        counts=counts,
        overlaps=cloud.overlaps,
        links=graph.links,
        copies=graph.copies,
        mixings=graph.mixings(joints.pairs),
        columns=float(cloud.points.shape[1]),
    )


def given_groups(mixture: Gaussians, groups: ndarray) -> Tree:
    """The tree whose clusters are these groups of components, (K,). Within and between them, the nearest join first."""
    centres = to_numpy(mixture.whitened(torch.from_numpy(mixture.means - mixture.means[0])))
    gaps, apart = cdist(centres, centres), groups[:, None] != groups
    odds = np.where(apart, 2 + gaps, (1 + gaps) / (2 + gaps))
    joins = [Join(int(i), int(j), 0.0, float(odds[i, j])) for i, j in zip(*minimum_spanning_tree(odds).nonzero())]
    return Tree.of(sorted(joins, key=lambda join: join.clarity))
