"""From a fit in a frame to its tree."""

import numpy as np

from ..clusters.grouping import confirmed_tree, linked_tree
from ..clusters.tree import Tree
from ..columns.frame import Frame
from ..em.gaps import drawn
from ..em.problem import Fit
from ..em.rows import Rows
from .settings import Settings

FEW_COLUMNS = 8  # up to here, dips in the density part groups better than neighbours do


def tree_of(fit: Fit, rows: Rows, frame: Frame, settings: Settings, discount: float = 1.0) -> Tree:
    """Each row counts as `discount` times the evidence that it was in the fit."""
    mixture, counts = fit.mixture, fit.moments.evidence * discount
    rows = rows.with_extras(rows.extras / rows.tensor(np.array([[1], [discount], [1]])))
    rng = np.random.default_rng(settings.seed)
    rows = drawn(rows, mixture, rng)
    if frame.subspace:  # its floor is noise, and no grid
        tree = linked_tree(mixture, counts, rows, np.zeros(frame.dim), rng)
    elif frame.dim > FEW_COLUMNS:
        tree = linked_tree(mixture, counts, rows, frame.limits.floor, rng)
    else:
        tree = confirmed_tree(mixture.closed, counts, rows, frame.limits.floor)
    return at_the_wanted_cut(tree, settings)


def at_the_wanted_cut(tree: Tree, settings: Settings) -> Tree:
    return tree.cut(min(settings.n_clusters or tree.n_clusters, len(tree.backgrounds)))
