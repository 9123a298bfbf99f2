"""Between searches, new rows move the components by their sums."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from ..columns.piles import Censoring
from ..em.forms import DIAGONAL, Estimable
from ..em.gaussians import Gaussians
from ..em.privacy import safe_ranks
from ..em.problem import LEAST_ROWS
from ..em.rows import Moments, Rows
from ..em.structures import STRUCTURES
from ..mixture.model import Model
from .reservoir import Reservoir


def moved(model: Model, earlier: float, batch: Reservoir, freeze: bool) -> Model:
    """After one step of EM on the batch, beside old rows of weight `earlier`. Waiting rows take no part."""
    mixture, batch = model.mixture, batch[~batch.waiting]
    if not len(batch):
        return model
    rows = model.enter(batch.rows)
    censoring = replace(Censoring.of(model.piles, rows, batch.weights), guide=model.depth_guide)
    form = mixture.form if isinstance(mixture.form, Estimable) else DIAGONAL
    new = Rows.of(*censoring.spread(rows, batch.weights)[:2]).moments(mixture, form)
    counts = earlier * mixture.weights + new.counts
    if freeze:
        return replace(model, mixture=mixture.weighted(counts).normalised())

    shares = new.counts / counts * (counts > LEAST_ROWS * model.copies)  # the mean of one row would be that row
    means = mixture.means + shares[:, None] * (new.means - mixture.means)
    covariances = _covariances(model, new, counts, shares) if form is mixture.form else mixture.distinct_covariances
    after = Gaussians.of_distinct(counts / counts.sum(), means, covariances, mixture.form)
    return replace(model, mixture=after, outlines=None)


def _covariances(model: Model, new: Moments, counts: ndarray, shares: ndarray) -> ndarray:
    """Those of components with too few rows stay, because the change would show the new ones."""
    mixture, form, structure = model.mixture, new.form, STRUCTURES[model.structure]
    shares = shares * (safe_ranks(counts / model.copies, mixture.dim) == mixture.dim)
    gaps = new.means - mixture.means
    fresh = (new.scatter.T / new.counts).T + form.outer(gaps * (1 - shares)[:, None], gaps)
    changes = ((fresh - mixture.covariances).T * shares).T
    if structure.tied:
        changes = form.average(changes, counts / counts.sum())[None]
    covariances = mixture.distinct_covariances + changes
    covariances += form.of_variances(np.maximum(model.remembered.floor - form.variances(covariances), 0))
    return covariances.mean(1, keepdims=True).repeat(mixture.dim, 1) if structure.round else covariances
