"""A bounded sample of the rows in the neighbours' metric, each with its likeliest component."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ...blending.members import Members
from ...data.arrays import to_numpy
from ...em.expectation import NOTHING
from ...em.gaussians import Gaussians
from ...em.rows import Rows
from ...neighbours.graph import dimension, neighbours
from ...neighbours.metric import REMOTE, in_metric, squared_distances

_ROWS_PER_COMPONENT, _LEAST_ROWS, _MOST_ROWS = 60, 1000, 5000  # of the graph, whose cost grows with their square
_DIP_VALUES, _DIP_ROWS = 2**17, 20_000  # dips are cheaper than links, and shallow ones need more rows
_LEAST_OWN = 30  # rows of each component, if it has them, so that a rare one still has neighbours of its own
_NEAR = 12  # neighbours, which seldom cross a gap
_FEWEST_NEAR, _NEAR_PER_ROOT = 4, 0.4  # few rows get fewer, by their root: twelve would reach across their groups
_WIDER = 3  # times as many make the wider circle
_SLOW_MIXING = 0.01  # a spectral gap for each intrinsic dimension. A round hill has twice that, or more.
_LEAST_DIMENSION = 10  # in fewer, the gap of a hill and that of a few hundred rows in groups are alike
_BLIND = 0.25  # of the links. A metric is blind if so many more of them cross between components than in another.
_PROBES, _CANDIDATES = 256, 2048  # rows, which tell that share to about 0.02
_GRID_BLUR = 0.5  # of the floor. It parts the ties on a grid, and with less the gaps between its points would be dips.
_FEW_GRIDS = 4  # coarse columns. More smooth each other out, and a whole blur in each would bury the groups.


class Graph(NamedTuple):
    """Each row is linked to its nearest neighbours."""

    links: ndarray  # (K, K): between the rows of two components. Each also has one to itself, lest it have none.
    dimension: float  # the rows' intrinsic one
    outer_dimension: float  # the same in a wider circle of neighbours. It is the larger if rows have near copies.

    @property
    def copies(self) -> float:
        return math.log(max(self.outer_dimension / self.dimension, 1.0))

    def mixings(self, pairs: ndarray) -> ndarray:
        """For pairs of components, (P, 2): how far from slow a walk on their island is, or 0 if they are on two."""
        count, islands = connected_components(self.links, directed=False)
        gaps = np.array([_gap(self.links[np.ix_(own, own)]) for own in islands == np.arange(count)[:, None]])
        first, second = islands[pairs.T]
        slow = _SLOW_MIXING * max(self.dimension, _LEAST_DIMENSION)
        return np.log(np.maximum(gaps[first] / slow, 1.0)) * (first == second)


def _gap(links: ndarray) -> float:
    """Of a walk from component to component: small if some part of the graph holds a walker, and 0 for just one."""
    volumes = links.sum(1)
    return float(1 - np.linalg.eigvalsh(links / np.sqrt(np.outer(volumes, volumes)))[-2:][0])


@dataclass(frozen=True, eq=False)
class Cloud:
    points: Tensor  # (n, d), component by component
    weights: Tensor  # (n,): the weight of all the rows that each stands for
    evidence: Tensor  # (n,): the independent rows that each is
    labels: Tensor  # (n,)
    shares: ndarray  # (K,): the components' weights
    overlaps: ndarray  # (K, K): Σ of the products of two components' responsibilities, in independent rows

    @classmethod
    def of(cls, rows: Rows, mixture: Gaussians, floor: ndarray, rng: np.random.Generator) -> "Cloud":
        """From rows without gaps."""
        rows = _unstacked(rows)
        shares, evidence = rows.with_background(NOTHING).posterior(mixture)[1], rows.weights / rows.extras[1]
        labels, overlaps = shares.max(0).indices, to_numpy((shares * evidence) @ shares.T)
        total = max(_graph_rows(len(mixture)), min(_DIP_VALUES // mixture.dim, _DIP_ROWS))
        places, thinning = _spread(labels, mixture.weights, total)
        chosen = Members.labelled(labels).rows[places]

        kept = rows[chosen]
        coarse_columns = floor.sum() / max(floor.max(), 1e-300)
        smooth = blurred(kept, floor * (_FEW_GRIDS / max(coarse_columns, _FEW_GRIDS)), rng)
        points = _in_a_telling_metric(smooth.clamp(-REMOTE, REMOTE), labels[chosen], mixture, floor).contiguous()
        weights = kept.weights * rows.tensor(thinning)[labels[chosen]]
        return cls(points, weights, evidence[chosen], labels[chosen], mixture.weights, overlaps)

    def graph(self) -> Graph:
        count = len(self.shares)
        places = _spread(self.labels, self.shares, _graph_rows(count))[0]
        labels, d = self.labels[places], self.points.shape[1]
        squares, near = neighbours(self.points[places], min(len(places) - 1, _WIDER * _NEAR))
        linked = min(max(round(_NEAR_PER_ROOT * len(places) ** 0.5), _FEWEST_NEAR), _NEAR)
        cells = torch.add(labels[near[:, :linked]], labels[:, None], alpha=count).flatten()
        links = to_numpy(cells.bincount(minlength=count**2).view(count, count))
        return Graph(
            links + links.T + np.eye(count), dimension(squares, 1, _NEAR, d), dimension(squares, _NEAR, None, d)
        )


def _in_a_telling_metric(rows: Tensor, labels: Tensor, mixture: Gaussians, floor: ndarray) -> Tensor:
    """The neighbours' metric, unless long directions that the components share make it blind to them.

    The average component then sets the metric. Elsewhere that would give noise the same say as structure, and flatter
    the very components that are being judged.
    """
    points = in_metric(rows, floor)
    if not mixture.form.correlated or (crossing := _crossing(points, labels)) < _BLIND:
        return points
    white = mixture.whitened(rows).clamp(-REMOTE, REMOTE).float()
    return white if crossing - _crossing(white, labels) > _BLIND else points


def _crossing(points: Tensor, labels: Tensor) -> float:
    """The share of the rows' nearest neighbours that are in another component."""
    others, probes = (slice(None, None, math.ceil(len(points) / most)) for most in (_CANDIDATES, _PROBES))
    distances = squared_distances(points[probes], points[others])
    near = distances.topk(min(_FEWEST_NEAR + 1, distances.shape[1]), largest=False).indices[:, 1:]
    return float((labels[others][near] != labels[probes, None]).double().mean())


def blurred(rows: Rows, floor: ndarray, rng: np.random.Generator) -> Tensor:
    """The rows' values, (n, d), moved off any grid that they lie on."""
    noise = rng.standard_normal((len(rows), len(floor)), np.float32) * np.sqrt(_GRID_BLUR * floor)
    return rows.columns.T + rows.tensor(noise)


def _unstacked(rows: Rows) -> Rows:
    """A cell of a grid that holds many observations becomes as many rows, which the blur can then spread."""
    evidence = rows.weights / rows.extras[1]
    copies = (evidence * min(1.0, _DIP_ROWS / float(evidence.sum()))).long().clamp_(min=1)
    if copies.max() == 1:
        return rows
    parted = rows.with_extras(torch.cat([rows.extras[:1] / copies, rows.extras[1:]]))
    return parted[torch.repeat_interleave(copies)]


def _graph_rows(components: int) -> int:
    return min(max(_ROWS_PER_COMPONENT * components, _LEAST_ROWS), _MOST_ROWS)


def _spread(labels: Tensor, shares: ndarray, total: int) -> tuple[Tensor, ndarray]:
    """About `total` evenly spaced places among rows sorted by label, and the rows that one of each label stands for."""
    sizes = to_numpy(labels.bincount(minlength=len(shares)))
    wanted = np.maximum(total * shares, _LEAST_OWN).round().astype(int).clip(max=sizes)
    starts = sizes.cumsum() - sizes
    places = [start + np.arange(m) * size // max(m, 1) for start, size, m in zip(starts, sizes, wanted)]
    return torch.from_numpy(np.concatenate(places)).to(labels.device), sizes / np.maximum(wanted, 1)
