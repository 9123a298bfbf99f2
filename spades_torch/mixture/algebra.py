"""New models from a fitted one: with a Gaussian for each cluster, of some columns, or given some columns."""

from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray

from ..compiled.gaussian import WIDEST_DENSE
from ..data.arrays import to_numpy
from ..em.forms import DENSE
from ..em.gaps import each_conditional
from ..em.gaussians import Gaussians, join
from ..em.rows import Rows
from ..em.structures import BLENDED, LOW_RANK, STRUCTURES
from .memory import Memory
from .model import WIDEST_PLAIN, Model, background_of, count_parameters


def per_cluster(model: Model) -> Model:
    """Each cluster as one Gaussian with its weight, mean and covariance."""
    count, mixture, name = model.tree.n_clusters, model.mixture, model.structure
    if count < len(mixture):
        if name != LOW_RANK:  # components in a row give a cluster a tilt that none of them has
            name = "full" if mixture.form.correlated or mixture.dim <= WIDEST_PLAIN else "diag"
            mixture = mixture.in_form(STRUCTURES[name].form)
        parts = [mixture.pooled(np.flatnonzero(model.clusters == cluster)[None]) for cluster in range(count)]
        mixture = join(parts, mixture.form)
    shared = model.n_parameters * count // len(model.mixture)  # those that components share are not kept apart
    parameters = count_parameters(name, mixture) if name in STRUCTURES else shared
    memory = model.memory and Memory.empty(model.memory.floor, model.memory.guided)
    unscored = replace(model, outlines=None, tails=None, candidates=[], path=[], reference=None, memory=memory)
    return replace(unscored, mixture=mixture, structure=name, tree=model.tree.of_clusters(), n_parameters=parameters)


def marginal(model: Model, kept: ndarray) -> Model:
    """Components and clusters keep their numbers."""
    mixture = model.mixture.marginal(kept)
    tails = model.tails and model.tails.for_columns(model.mixture, mixture)
    return replace(_of_columns(model, mixture, kept), tails=tails)


def condition(model: Model, row: ndarray) -> Model:
    """The mixture of the columns in which the row, (d,), has gaps."""
    mixture, free = model.mixture, np.flatnonzero(np.isnan(row))
    rows = Rows.of(model.enter(torch.from_numpy(row)[None]))
    ((_, expected),) = each_conditional(rows, mixture)
    means = mixture.means + to_numpy(expected.gaps[..., 0])
    covariances, form = mixture.closed_form.given(mixture.closed.distinct_covariances, np.flatnonzero(~np.isnan(row)))
    weights = to_numpy(rows.posterior(mixture)[1][:, 0]) + 1e-100  # so that every cluster keeps a mean
    return _of_columns(model, Gaussians.of_distinct(weights, means[:, free], covariances, form), free)


def _of_columns(model: Model, mixture: Gaussians, kept: ndarray) -> Model:
    name, places = model.structure, {old: new for new, old in enumerate(kept.tolist())}
    if name == BLENDED or (name == LOW_RANK and mixture.dim <= WIDEST_DENSE):
        name, mixture = "full", mixture.in_form(DENSE)
    shrunk = model.n_parameters * mixture.dim // model.mixture.dim
    return Model(
        mixture,
        name,
        model.tree,
        model.n,
        shrunk if name == LOW_RANK else count_parameters(name, mixture),
        outlier_level=background_of(mixture, model.n),
        converged=model.converged,
        n_iter=model.n_iter,
        piles=[pile._replace(column=places[pile.column]) for pile in model.piles if pile.column in places],
        limits=[limit._replace(column=places[limit.column]) for limit in model.limits if limit.column in places],
        copies=model.copies,
        warp=model.warp.of_columns(kept),
        reference=model.reference,
        memory=model.memory and Memory.empty(model.memory.floor[kept], model.memory.guided),
        history=model.history,
        fills=[fill._replace(column=places[fill.column]) for fill in model.fills if fill.column in places],
    )
