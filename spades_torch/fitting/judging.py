"""What a fit makes of its own rows: their clusters, and how surprising ordinary ones are."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..blending.search import BlendedSearch
from ..clusters.backgrounds import clumps, clutter, tails
from ..clusters.grouping import linked_tree
from ..clusters.tree import Tree
from ..columns.frame import Frame
from ..columns.piles import at_median_depth
from ..data.arrays import to_numpy
from ..data.progress import ignore
from ..em.expectation import NOTHING
from ..em.forms import LowRank
from ..em.gaps import drawn
from ..em.gaussians import Gaussians
from ..em.problem import Fit, Problem
from ..em.rows import Rows
from ..em.structures import BLENDED
from ..mixture.typicality import REFERENCE_ROWS, Reference, flatters, surprises
from .preparation import Held
from .settings import Settings
from .state import Found

_HEAVY = 5  # times the median weight
_EXPECTED = 9.0  # a surprise that one row in 8,000 has
_FOLDS = 10  # a fit without a tenth of its rows is nearly the same fit
_ENOUGH_UNSEEN = 600  # rows


def tree_of(
    fit: Fit,
    rows: Rows,
    frame: Frame,
    settings: Settings,
    least_share: float = 0.0,
    discount: float = 1.0,
    blur: ndarray | float = 0.0,
) -> Tree:
    """No cluster has less than `least_share`. Each row counts as `discount` times its evidence in the fit."""
    mixture, counts = fit.mixture, fit.moments.evidence * discount
    rows = rows.with_extras(rows.extras / rows.tensor(np.array([[1], [discount], [1]])))
    rng = np.random.default_rng(settings.seed)
    grid = (
        np.zeros(frame.dim) if frame.subspace else np.maximum(frame.limits.floor, blur)
    )  # a subspace's floor is noise
    origin = None if frame.subspace else (-frame.centre / frame.scale)[frame.kept]
    tree = linked_tree(mixture, counts, drawn(rows, mixture, rng), grid, origin, rng)
    flat = _clutter(fit, rows)
    minor = tree.small(mixture.normalised().weights, least_share) | _heavy_rows(mixture, rows) | flat
    tree = replace(tree, backgrounds=tree.backgrounds | flat, intervals=len(frame.centre) == 1).without(minor)
    return tree.cut(min(settings.clusters_for(tree.n_clusters), len(mixture)))


def _clutter(fit: Fit, rows: Rows) -> ndarray:
    filled = drawn(rows, fit.mixture, np.random.default_rng(0))
    return clutter(fit.mixture, filled, fit.structure.own_parameters(fit.mixture.dim))


def _heavy_rows(mixture: Gaussians, rows: Rows) -> ndarray:
    """Whether each component is mostly one repeated row, which lies where the others expect rows, (K,)."""
    heaviest = rows[(rows.weights > _HEAVY * rows.weights.median()).nonzero()[:, 0]]
    if not len(heaviest):
        return np.zeros(len(mixture), bool)
    held = to_numpy((heaviest.with_background(NOTHING).posterior(mixture)[1] * heaviest.weights).amax(1))
    spikes = held > mixture.normalised().weights * float(rows.weights.sum()) / 3
    if spikes.all() or not spikes.any():
        return np.zeros(len(mixture), bool)
    return spikes & (to_numpy(surprises(mixture[~spikes], Rows.of(rows.tensor(mixture.means)))) < _EXPECTED)


def reference_of(found: Found, held: Held, tree: Tree, settings: Settings, least_share: float) -> Reference:
    """From rows that a refit has not seen, unless the rows are so many that having been seen makes no difference."""
    frame, fit = found.frame, found.fit
    whole, d = frame.restore(fit.mixture.normalised(), fit.structure), held.rows.shape[1]
    mixture = fit.mixture.normalised()
    counted = ~(_clutter(fit, found.search.problem.rows) | clumps(mixture, tree, least_share))
    counted |= ~counted.any()
    # Rows in the tails are ordinary ones, but so wide a component must not make far rows look so. In a sparse table it
    # may only seem wide, beside a narrow one on the zeros.
    ordinary = counted & ~tails(mixture, tree)
    ordinary = counted if held.sparse or not ordinary.any() else ordinary
    problem, rng = found.search.problem, np.random.default_rng(settings.seed)
    flattered = flatters(fit.structure.parameters(len(fit), frame.dim), problem.evidence, d)

    order = torch.from_numpy(rng.permutation(len(held.rows))).to(held.rows.device)
    if not flattered or len(order) < 2 * _FOLDS:
        folds = [(order[:REFERENCE_ROWS], whole, ordinary)]
    else:
        size = -(-len(order) // _FOLDS)
        parts = order.split(size)[: -(-_ENOUGH_UNSEEN // size)]
        refits = _refits(found, held, settings, parts, ordinary)
        folds = [(part[:REFERENCE_ROWS], *refit) for part, refit in zip(parts, refits)]

    values, weights = [], []
    for part, mixture, usual in folds:
        guide = mixture.dense if frame.censoring.guide else None
        rows = Rows.of(at_median_depth(frame.censoring.piles, held.rows[part], guide))
        counts = held.weights[part] * (1 if counted.all() else _share_in(rows, whole, counted))
        values.append(surprises(_as_if_unseen(mixture[usual], frame, problem.evidence), rows))
        weights.append(counts + 1e-100)
    return Reference.of(ordinary, torch.cat(values), torch.cat(weights))


def _as_if_unseen(mixture: Gaussians, frame: Frame, n: float) -> Gaussians:
    """No refit moves a subspace, so it flatters all of its n rows. Narrower components see them as new ones."""
    if not (frame.subspace and isinstance(form := mixture.form, LowRank)):
        return mixture
    left = 1 - frame.subspace.leverage(n)
    return replace(mixture, form=LowRank(form.noise * left**2, form.basis * left))


def _share_in(rows: Rows, mixture: Gaussians, components: ndarray) -> Tensor:
    return rows.posterior(mixture)[1][rows.tensor(components)].sum(0)


def _refits(
    found: Found, held: Held, settings: Settings, parts: Sequence[Tensor], ordinary: ndarray
) -> Iterator[tuple[Gaussians, ndarray]]:
    """In the user's units: the mixture after one step without each part of the rows, and its ordinary components."""
    frame, fit = found.frame, found.fit
    problem, sources = held.traced_problem(frame, settings)
    rests = [(~torch.isin(sources, part)).nonzero()[:, 0] for part in parts]
    if fit.structure.name == BLENDED:
        shares = problem.rows.posterior(usual := fit.mixture[ordinary])[1]
        for rest in rests:
            smaller = Problem(problem.rows[rest], problem.limits, problem.structures, problem.criterion)
            search = BlendedSearch(smaller, len(rest), settings.seed, ignore)
            mixture = search.partition_of(usual, shares[:, rest]).mixture
            yield frame.restore(mixture, fit.structure), np.ones(len(mixture), bool)
        return
    for rest in rests:
        moments = problem.rows[rest].moments(fit.mixture, fit.structure.form)
        fed = (moments.evidence > 1) | (moments.counts == moments.counts[ordinary].max())
        yield frame.restore(fit.structure.maximise(moments[fed], problem.limits), fit.structure), ordinary[fed]
