"""Draw the borders between clusters.

Components that fit a cluster's tails bend its border towards chance rows. Where clusters are compact, one
Gaussian for each draws it better. Where they are not, as with crescents, the components' own votes decide.
"""

import numpy as np
import torch
from torch import Tensor

from ..compiled.gaussian import WIDEST_DENSE
from ..em.expectation import NOTHING
from ..em.forms import DENSE
from ..em.gaussians import Gaussians
from ..em.problem import Problem
from ..em.rows import Moments, Rows
from .modes import Clusters

_SHARED_ROWS = 20  # the pooled correlations count as this many rows for each column
_STEPS = 15
_AGREEMENT = 0.8  # the share of each cluster's rows that must keep their label


def voted_labels(rows: Rows, mixture: Gaussians, clusters: Clusters) -> Tensor:
    """For each row, the cluster whose voting components hold most of its responsibility, (n,)."""
    owners = clusters.of_component[clusters.votes]
    shares = rows.posterior(mixture[clusters.votes])[1]
    totals = shares.new_zeros(owners.max() + 1, len(rows)).index_add_(0, rows.tensor(owners), shares)
    return totals.max(0).indices


def outlines(problem: Problem, mixture: Gaussians, clusters: Clusters) -> Gaussians | None:
    """One Gaussian for each cluster, or None if the components already are that or the clusters are not compact."""
    owners, count = clusters.of_component, int(clusters.of_component.max()) + 1
    if count in (1, len(mixture)) or problem.dim > WIDEST_DENSE:
        return None
    rows = problem.rows.with_background(NOTHING)
    moments, membership = rows.moments(mixture[clusters.votes], DENSE), np.eye(count)[owners[clusters.votes]].T
    counts = membership @ moments.counts
    means = (membership * moments.counts) @ moments.means / counts[:, None]
    gaps = moments.means - membership.T @ means
    scatter = np.tensordot(
        membership, moments.scatter + moments.counts[:, None, None] * gaps[:, None] * gaps[..., None], 1
    )
    moments = Moments(moments.likelihoods, counts, np.full(count, problem.inflation), means, scatter, DENSE)
    for _ in range(_STEPS):
        found = _maximise(moments, problem)
        moments = rows.moments(found, DENSE)

    before, after = voted_labels(rows, mixture, clusters), rows.posterior(found)[1].max(0).indices
    kept = torch.bincount(before, rows.weights * (before == after), count) / torch.bincount(before, rows.weights, count)
    centres = Rows.of(rows.tensor(mixture.means[clusters.votes])).posterior(found)[1].max(0).indices
    compact = (kept >= _AGREEMENT).all() and centres.tolist() == owners[clusters.votes].tolist()
    return found if compact else None


def _maximise(moments: Moments, problem: Problem) -> Gaussians:
    """Each cluster's own variances, with its correlations drawn towards the pooled ones."""
    weights = moments.counts / moments.counts.sum()
    own = moments.scatter / moments.counts[:, None, None]
    own = own + DENSE.of_variances(problem.limits.floor + 1e-9 * own.diagonal(axis1=1, axis2=2))
    widths = np.sqrt(own.diagonal(axis1=1, axis2=2))
    scale = widths[:, None] * widths[..., None]
    pull = (_SHARED_ROWS * problem.dim / (moments.evidence + _SHARED_ROWS * problem.dim))[:, None, None]
    return Gaussians(
        weights, moments.means, (1 - pull) * own + pull * scale * np.tensordot(weights, own / scale, 1), DENSE
    )
