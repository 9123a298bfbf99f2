"""Draw the borders between clusters.

Components that fit a cluster's tails bend its border towards chance rows, and a wide one collects the tails of all
its neighbours. Where clusters are compact, one elliptical outline for each draws the border better. Where they are
not, as with crescents, the components' own votes decide, with the tails that the outlines found.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..data.passes import State
from ..em.expectation import NOTHING
from ..em.forms import DENSE
from ..em.gaussians import Gaussians
from ..em.problem import Fit, Problem
from ..em.rows import Moments, Rows
from .tails import Tails
from .tree import Tree

_SHARED_ROWS = 50  # the pooled correlations count as this many rows for each column
_STEPS = 15
_MOST_ROWS = 400  # for each cluster; more hardly move a border
_LEAST_ROWS = 4000
_ELLIPTICAL = 0.1  # nats a row; clusters that lose more to their outlines have another shape
_AGREEMENT = 0.7  # the share of each cluster's rows, before and after, on which votes and outlines must agree
_STUDENT = Tails(np.array([1.0, 4.0, 20.0]), np.array([0.9, 0.08, 0.02]))  # a start that mimics Student's law
_GAUSSIAN = Tails(np.ones(1), np.ones(1))
_LIGHT_TAILS = 0.01  # of the rows; wider layers with fewer move no border, and would triple the cost of labels
# With fewer rows than this for each column and cluster, a covariance's own errors make ordinary rows look far. Tails
# must then gain this many nats a value, which Student's law with 3 degrees of freedom does several times over.
_ROWS_FOR_TAILS, _CLEAR_TAILS = 10, 0.05


class Outlines(NamedTuple):
    """One ellipse for each cluster."""

    cores: Gaussians
    tails: Tails

    def export(self) -> State:
        return {**self.cores.to_tensors(), **self.tails.export()}

    @classmethod
    def restore(cls, saved: State) -> "Outlines":
        return cls(Gaussians.from_tensors(saved), Tails.restore(saved))

    @property
    def layers(self) -> Gaussians:
        return self.tails.layers(self.cores)

    def marginal(self, kept: ndarray) -> "Outlines":
        cores = self.cores.marginal(kept)
        return Outlines(cores, self.tails.for_columns(self.cores, cores))

    def probabilities(self, rows: Rows) -> Tensor:
        """(clusters, n)."""
        return self.tails.probabilities(self.layers, rows)


def added_up(shares: Tensor, owners: ndarray) -> Tensor:
    """The sums of `shares`, (K, n), that belong to each owner."""
    index = torch.from_numpy(owners).to(shares.device)
    return shares.new_zeros(owners.max() + 1, shares.shape[1]).index_add_(0, index, shares)


def voted(rows: Rows, mixture: Gaussians, tree: Tree) -> Tensor:
    """Each cluster's probability, from its voting components, (clusters, n)."""
    votes = tree.votes
    return added_up(rows.posterior(mixture[votes])[1], tree.of_component[votes])


def borders(problem: Problem, fit: Fit, tree: Tree) -> tuple[Outlines | None, Tails | None]:
    """Outlines for compact clusters, or else any tails for the components. Neither if each cluster is one of those."""
    if tree.n_clusters in (1, len(fit)):
        return None, None
    stride = len(problem.rows) // max(_LEAST_ROWS, _MOST_ROWS * tree.n_clusters)
    sample, mixture, votes = problem.rows.every(max(1, stride)), fit.mixture.closed, tree.votes
    rows = sample.with_background(NOTHING)
    owners = tree.of_component[votes]
    moments = _gathered(rows.moments(mixture[votes], DENSE), owners, np.ones(len(owners)))
    cores = _maximise(moments, problem)
    found = _refined(Outlines(cores, _STUDENT), rows, problem)
    if problem.evidence < _ROWS_FOR_TAILS * problem.dim * tree.n_clusters:
        plain = _refined(Outlines(cores, _GAUSSIAN), rows, problem)
        found = found if _gain(found.layers, plain.layers, rows) > _CLEAR_TAILS * problem.dim else plain

    # The sample keeps its background, because a single outlier could outweigh all that the other rows lose.
    overfit = fit.structure.parameters(len(fit), problem.dim) / problem.evidence
    compact = _gain(mixture, found.layers, sample) < _ELLIPTICAL + overfit
    if compact and _agrees(found, rows, mixture, tree):
        return found, None
    return None, found.tails if found.tails.shares[1:].sum() > _LIGHT_TAILS else None


def _gain(mixture: Gaussians, over: Gaussians, rows: Rows) -> float:
    """In nats a row."""
    return float((rows.log_density(mixture) - rows.log_density(over)) @ rows.weights / rows.weights.sum())


def _refined(found: Outlines, rows: Rows, problem: Problem) -> Outlines:
    for _ in range(_STEPS):
        found = _step(found, rows, problem)
    return found


def _step(found: Outlines, rows: Rows, problem: Problem) -> Outlines:
    count, moments = len(found.cores), rows.moments(found.layers, DENSE)
    owners, scales = np.arange(count).repeat(len(found.tails.scales)), np.tile(found.tails.scales, count)
    shares = moments.counts.reshape(count, -1).sum(0)
    cores = _maximise(_gathered(moments, owners, scales), problem)
    return Outlines(cores, found.tails._replace(shares=shares / shares.sum()))


def _gathered(moments: Moments, owners: ndarray, scales: ndarray) -> Moments:
    """The moments of each owner, to which a part with `scales` times its covariance adds that much less."""
    membership = np.eye(owners.max() + 1)[owners].T
    counts, precisions = membership @ moments.counts, membership * moments.counts / scales
    means = precisions @ moments.means / precisions.sum(1, keepdims=True)
    gaps = moments.means - means[owners]
    scatter = np.tensordot(membership / scales, moments.scatter + DENSE.outer(moments.counts[:, None] * gaps, gaps), 1)
    inflation = membership @ (moments.counts * moments.inflation) / counts
    return Moments(moments.likelihoods, counts, inflation, means, scatter, DENSE)


def _maximise(moments: Moments, problem: Problem) -> Gaussians:
    """Each cluster's own variances, with its correlations drawn towards the pooled ones."""
    weights = moments.counts / moments.counts.sum()
    own = DENSE.steadied(moments.scatter / moments.counts[:, None, None]) + DENSE.of_variances(problem.limits.floor)
    widths = np.sqrt(DENSE.variances(own))
    scale = DENSE.outer(widths, widths)
    pooled = scale * np.tensordot(weights, own / scale, 1)
    pull = (_SHARED_ROWS * problem.dim / (weights * problem.evidence + _SHARED_ROWS * problem.dim))[:, None, None]
    return Gaussians(weights, moments.means, (1 - pull) * own + pull * pooled, DENSE)


def _agrees(found: Outlines, rows: Rows, mixture: Gaussians, tree: Tree) -> bool:
    """Whether each cluster keeps most of the rows that its components' votes give it."""
    shares = rows.weights / rows.weights.sum()
    before, after = voted(rows, mixture, tree).max(0).indices, found.probabilities(rows).max(0).indices
    weights = torch.stack([shares, shares * (before == after)], 1)
    had, kept = weights.new_zeros(tree.n_clusters, 2).index_add_(0, before, weights).T
    got = torch.zeros_like(had).index_add_(0, after, shares)
    return bool((kept >= _AGREEMENT * torch.maximum(had, got)).all())
