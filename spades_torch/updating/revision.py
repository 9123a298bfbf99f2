"""Search each cluster of a young fit again, because more rows bear more components."""

import math
from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from ..clusters.features.cloud import blurred
from ..clusters.grouping import drawn_tree
from ..data.arrays import to_numpy
from ..em.forms import DENSE
from ..em.gaps import drawn
from ..em.rows import Moments, Rows
from ..fitting.settings import Settings
from ..mixture.model import Model
from ..mixture.typicality import Reference, flatters, surprises, with_their_tails
from .births import proposed
from .cells import cells_of, stand_ins, with_rows
from .estimates import estimated, spreads_of
from .lineage import held_to
from .misgivings import voice_misgivings

_WIDEST = 16  # columns. In more, a cell has too few rows to show a shape, and more numbers than they have.
_GROWTH = 1.4  # a fit is searched again each time its rows have grown so
_GROWN_UP = 10_000  # rows. More seldom bear better components, and the cost of an update must stay bounded.


def matured(before: Model, model: Model, rows: Rows, settings: Settings, decay: float) -> Model:
    """`model` is `before` with the latest `rows`. While young, it keeps cells, and is searched now and then."""
    if model.mixture.dim > _WIDEST or (cells := cells_of(before, decay)).sizes.sum() >= _GROWN_UP:
        return model
    rng, widths = np.random.default_rng(settings.seed), np.sqrt(model.mixture.weights @ model.mixture.variances)
    if len(rows):
        cells = with_rows(cells, drawn(rows, model.mixture, rng), widths)
    if model.n >= _GROWTH * cells.searched:
        model = _revised(model, Rows.of(*map(rows.tensor, stand_ins(cells, widths, rng))), settings, rng)
        cells = cells._replace(searched=model.n)
    assert model.memory
    return replace(model, memory=model.memory._replace(cells=cells if cells.sizes.sum() < _GROWN_UP else None))


def _revised(model: Model, rows: Rows, settings: Settings, rng: np.random.Generator) -> Model:
    """`rows` stand for all that the model has seen. It stays as it is unless the finer one has the better score."""
    assert model.memory
    shares, parents = rows.posterior(model.mixture)[1], list(range(len(model.mixture)))
    evidence = rows.weights * min(1.0, float(rows.weights.sum() / rows.weights.square().sum()))  # none counts twice
    searched = Rows.of(blurred(rows, model.memory.floor, rng), evidence)  # made-up rows do not show their grid
    lots, later = rows.tensor(rng.random(len(rows))), []
    for cluster in range(model.tree.n_clusters):
        members = np.flatnonzero((model.clusters == cluster) & model.tree.votes)
        old = shares[rows.tensor(members)]
        found = proposed(
            searched[(old.sum(0) > lots).nonzero()[:, 0]], model.mixture, settings, settings.covariance_type
        )
        if found is not None and len(found) > len(members):
            pieces = _heirs_first(old, rows.posterior(found)[1] * old.sum(0))
            shares[rows.tensor(members)] = pieces[: len(members)]
            later.append(pieces[len(members) :])
            parents += [members[0]] * len(later[-1])
    if not later or not settings.admits(len(parents)):
        return model
    return _if_better(model, rows, _moments(rows, torch.cat([shares, *later])), np.array(parents), settings)


def _heirs_first(old: Tensor, pieces: Tensor) -> Tensor:
    """Both are shares of the rows. Each old component's place goes to a piece that has much in common with it."""
    heirs = linear_sum_assignment(to_numpy(old @ pieces.T), maximize=True)[1]
    return pieces[np.r_[heirs, np.setdiff1d(np.arange(len(pieces)), heirs)].tolist()]


def _moments(rows: Rows, shares: Tensor) -> Moments:
    values, masses = rows.columns.T, shares * rows.weights
    counts = masses.sum(1).clamp(min=1e-100)
    means = masses @ values / counts[:, None]
    scatter = torch.stack([((values - mean).T * mass) @ (values - mean) for mean, mass in zip(means, masses)])
    return Moments(np.zeros(2), to_numpy(counts), np.ones(len(counts)), to_numpy(means), to_numpy(scatter), DENSE)


def _if_better(model: Model, rows: Rows, sums: Moments, parents: ndarray, settings: Settings) -> Model:
    """The model with components of these sums. Each has the cluster and the standing of its parent."""
    assert model.memory
    mixture, structure = estimated(sums, model.memory.floor, settings)
    parameters = structure.parameters(*mixture.means.shape)
    finer = replace(model, mixture=mixture, structure=structure.name, n_parameters=parameters)
    if _score(finer, rows) >= _score(model, rows):
        return model

    free = drawn_tree(mixture, model.n)
    voice_misgivings(model, model.clusters[parents], free)
    tree = held_to(model.clusters[parents], free)
    finer = replace(
        finer,
        tree=replace(tree, backgrounds=model.tree.backgrounds[parents], intervals=model.tree.intervals),
        reference=replace(model.known_rows, ordinary=model.known_rows.ordinary[parents]),
        memory=model.memory._replace(spreads=spreads_of(sums)),
    )
    return finer if flatters(parameters, model.n, mixture.dim) else _recalibrated(finer, rows, settings)


def _recalibrated(model: Model, rows: Rows, settings: Settings) -> Model:
    """The old reference came from coarser components, which found ordinary rows more surprising."""
    mixture, ordinary = model.mixture, model.known_rows.ordinary
    small = model.tree.small(mixture.weights, settings.least_share(model.n * model.copies))
    counted = rows.tensor(with_their_tails(ordinary, mixture.weights, small))
    weights = rows.weights * rows.posterior(mixture)[1][counted].sum(0) + 1e-100
    return replace(model, reference=Reference.of(ordinary, surprises(mixture[ordinary], rows), weights))


def _score(model: Model, rows: Rows) -> float:
    densities = rows.log_density(model.mixture).clamp(min=model.outlier_level)
    return -2 * float(densities @ rows.weights) + model.n_parameters * math.log(model.n)
