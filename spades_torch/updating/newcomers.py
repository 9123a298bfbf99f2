"""Add the new clusters of a fit to a mixture whose own components must stay."""

from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray

from ..clusters.tree import Join, Tree
from ..data.arrays import to_numpy
from ..em.forms import DENSE, Blended, LowRank
from ..em.gaussians import Gaussians, join, tie
from ..em.privacy import safe_ranks
from ..em.rows import Rows
from ..em.structures import STRUCTURES
from ..fitting.settings import Settings
from ..mixture.lineage import Event
from ..mixture.model import WIDEST_PLAIN, Model, count_parameters, simplified
from ..notices import LimitWarning, warn
from .matching import Overlap


def with_newcomers(old: Model, found: Model, overlap: Overlap, settings: Settings) -> Model:
    """The old components and clusters as they are, and then those clusters of `found` that have hardly any old rows."""
    born = overlap.newborn(found)
    if not len(new := np.flatnonzero(born[found.clusters])):
        return old
    k, count = len(old.mixture) + len(new), old.tree.n_clusters + int(born.sum())
    if k > (settings.n_components or settings.max_components or k) or count > settings.cluster_bounds[1]:
        warn("The new rows need more components than n_components, max_components or n_clusters allows.", LimitWarning)
        return old

    name, mixture = _joined(old, found.mixture[new], settings.covariance_type)
    lineage, numbers = old.lineage, range(old.lineage.issued, old.lineage.issued + int(born.sum()))
    events = tuple(Event(lineage.updates, old.n, "born", number) for number in numbers)
    known = {(end.column, end.side) for end in old.piles + old.limits}
    grown = replace(
        old,
        mixture=mixture,
        structure=name,
        tree=_extended(old, found, new),
        n_parameters=count_parameters(name, mixture)
        if name in STRUCTURES
        else old.n_parameters * k // len(old.mixture),
        outlines=None,
        piles=old.piles + [pile for pile in found.piles if (pile.column, pile.side) not in known],
        reference=replace(old.known_rows, ordinary=np.r_[old.known_rows.ordinary, found.known_rows.ordinary[new]]),
        history=lineage._replace(numbers=(*lineage.numbers, *numbers), events=lineage.events + events),
    )
    counts = to_numpy(overlap.kept.weights @ grown.probabilities(overlap.kept.rows))
    return replace(grown, mixture=mixture.weighted(counts + 1e-100).normalised())


def _joined(old: Model, new: Gaussians, named: str) -> tuple[str, Gaussians]:
    """The structure's name and all components. Where they must share a covariance or its axes, they get the old one."""
    mixture, form = old.mixture, old.mixture.form
    if isinstance(form, Blended):
        form, covariances = form.including(new.matrices, safe_ranks(old.n * new.weights, new.dim))
        new = Gaussians(new.weights, new.means, covariances, form)
    elif isinstance(form, LowRank) or (named in STRUCTURES and STRUCTURES[named].tied):
        typical = mixture.covariances[0] if mixture.tied else form.average(mixture.covariances, mixture.weights)
        new = Gaussians(new.weights, new.means, tie(typical, len(new)), form)
    elif new.form.correlated and mixture.dim <= WIDEST_PLAIN:
        form = DENSE
    both = join([mixture.weighted(mixture.weights * (1 - new.weights.sum()) + 1e-100), new], form)
    return simplified(both) if old.structure in STRUCTURES else (old.structure, both)


def _extended(old: Model, found: Model, new: ndarray) -> Tree:
    """Each new cluster hangs on the old component that is likeliest at its place, as clearly as in its own tree."""
    k, tree, clusters = len(old.mixture), found.tree, found.clusters
    places, cut, old_cut = (
        {c: k + j for j, c in enumerate(new)},
        len(clusters) - tree.n_clusters,
        k - old.tree.n_clusters,
    )
    inner = [Join(places[first], places[second], *rest) for first, second, *rest in tree.joins[:cut] if first in places]
    outer = old.tree.joins[old_cut:]
    for first in new[np.unique(clusters[new], return_index=True)[1]]:
        edge = next(join for join in tree.joins[cut:] if clusters[first] in clusters[list(join[:2])])
        nearest = Rows.of(torch.from_numpy(found.mixture.means[[first]])).posterior(old.mixture)[1].argmax()
        outer.append(edge._replace(first=int(nearest), second=places[first]))
    joins = [*old.tree.joins[:old_cut], *inner, *sorted(outer, key=lambda join: join.clarity)]
    backgrounds = np.r_[old.tree.backgrounds, tree.backgrounds[new]]
    return replace(old.tree, joins=joins, n_clusters=len(outer) + 1, backgrounds=backgrounds)
