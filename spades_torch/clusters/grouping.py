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
from .features.joints import on_landscape, on_lines
from .features.landscape import Landscape
from .features.lines import Lines
from .features.neck import Shapes
from .rule import tree_of
from .tree import Join, Tree

_WIDEST_LANDSCAPE = 12  # columns. In more, the components' heights differ by more than any valley.
_MOST_DRAWS = 5000  # that stand in for rows which are not at hand


def linked_tree(
    mixture: Gaussians, counts: ndarray, rows: Rows, grid: ndarray, origin: ndarray | None, rng: np.random.Generator
) -> Tree:
    """The rows have no gaps.

    Args:
        counts: the independent rows behind the components, (K,).
        grid: the least variances that the columns' resolutions set, (d,).
        origin: where the user's columns are all 0, (d,), from which embeddings lie along rays.
    """
    if len(mixture) == 1:
        return Tree.of([])
    wide, counts = mixture.dim > _WIDEST_LANDSCAPE, np.maximum(counts, 1e-9)
    cloud = Cloud.of(rows, mixture, grid, origin if wide else None, rng)
    lines, flows = Lines(cloud), cloud.flows()
    if wide:
        joints, shapes = on_lines(lines, flows), Shapes.seen(lines, counts)
    else:
        land, matrices = Landscape.of(mixture.closed, counts), mixture.matrices
        joints = on_landscape(land, lines.look(land.pairs))
        shapes = Shapes(counts, mixture.means, matrices, np.linalg.slogdet(matrices)[1] / 2)
    tree = tree_of(Groups(joints, shapes, cloud.overlaps, flows, mixture.dim))
    return replace(tree, backgrounds=vast(mixture, tree.of_component))


def drawn_tree(mixture: Gaussians, n: float) -> Tree:
    """For a mixture that stands for n rows which are not at hand."""
    rng, size = np.random.default_rng(0), int(np.clip(n, 2, _MOST_DRAWS))
    centre, scale = mixture.centre_and_widths
    standard = mixture.moved(1 / scale, -centre / scale)
    rows = Rows.of(torch.from_numpy(standard.draw(size, rng)[0]), torch.full((size,), n / size))
    tree = linked_tree(standard, n * mixture.weights, rows, np.zeros(mixture.dim), -centre / scale, rng)
    return replace(tree, intervals=mixture.dim == 1)


def given_groups(mixture: Gaussians, groups: ndarray) -> Tree:
    """The tree whose clusters are these groups of components, (K,). Within and between them, the nearest join first."""
    centres = to_numpy(mixture.whitened(torch.from_numpy(mixture.means - mixture.means[0])))
    gaps, apart = cdist(centres, centres), groups[:, None] != groups
    odds = np.where(apart, 2 + gaps, (1 + gaps) / (2 + gaps))
    joins = [Join(int(i), int(j), 0.0, float(odds[i, j])) for i, j in zip(*minimum_spanning_tree(odds).nonzero())]
    return Tree.of(sorted(joins, key=lambda join: join.clarity))
