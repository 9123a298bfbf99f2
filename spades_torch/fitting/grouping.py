"""From a fit in a frame to its tree."""

import numpy as np

from ..clusters.grouping import confirmed_tree, without_details
from ..clusters.tree import Tree
from ..columns.frame import Frame
from ..compiled.gaussian import WIDEST_DENSE
from ..em.forms import Blended
from ..em.gaps import drawn
from ..em.problem import Fit
from ..em.rows import Rows
from .settings import Settings


def tree_of(fit: Fit, rows: Rows, frame: Frame, settings: Settings, discount: float = 1.0) -> Tree:
    """Each row counts as `discount` times the evidence that it was in the fit."""
    mixture, counts = fit.mixture, fit.moments.evidence * discount
    rows = rows.with_extras(rows.extras / rows.tensor(np.array([[1], [discount], [1]])))
    rows = drawn(rows, mixture, np.random.default_rng(settings.seed))
    if isinstance(mixture.form, Blended) and mixture.dim > WIDEST_DENSE:
        view = mixture.telling_directions(min(max(2, len(mixture) - 1), 16))
        rows, mixture = Rows(rows.tensor(view.T) @ rows.columns, rows.extras, 0), mixture.seen_along(view)
        return at_the_wanted_cut(confirmed_tree(mixture, counts, rows, np.zeros(mixture.dim)), settings)
    mixture = mixture.closed
    if frame.subspace:  # its floor is noise, and no grid
        tree = without_details(confirmed_tree(mixture, counts, rows, np.zeros(frame.dim)), mixture, counts)
    else:
        tree = confirmed_tree(mixture, counts, rows, frame.limits.floor)
    return at_the_wanted_cut(tree, settings)


def at_the_wanted_cut(tree: Tree, settings: Settings) -> Tree:
    return tree.cut(min(settings.n_clusters or tree.n_clusters, len(tree.backgrounds)))
