"""A bounded sample of the rows in the neighbours' metric, each with its likeliest component."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import normalize, one_hot

from ...blending.members import Members
from ...data.arrays import to_numpy
from ...em.expectation import NOTHING
from ...em.gaussians import Gaussians
from ...em.rows import Rows
from ...neighbours.graph import neighbours, over_links
from ...neighbours.metric import REMOTE, in_metric, squared_distances

_ROWS_PER_COMPONENT, _LEAST_ROWS, _MOST_ROWS = 60, 1000, 5000  # of the graph, whose cost grows with their square
_DIP_VALUES, _DIP_ROWS = 2**17, 20_000  # dips are cheaper than links, and shallow ones need more rows
_LEAST_OWN = 30  # rows of each component, if it has them, so that a rare one still has neighbours of its own
_NEAR = 12  # neighbours, which seldom cross a gap
_FEWEST_NEAR, _NEAR_PER_ROOT = 4, 0.4  # few rows get fewer, by their root: twelve would reach across their groups
_STEPS = 4  # of the walk
_UNEVEN = 0.3  # in the logarithms of the rows' lengths; Gaussian groups in many columns have a third of that
_BLIND = 0.25  # of the links. A metric is blind if so many more of them cross between components than in another.
_PROBES, _CANDIDATES = 256, 2048  # rows, which tell that share to about 0.02
_GRID_BLUR = 0.5  # of the floor. It parts the ties on a grid, and with less the gaps between its points would be dips.
_FEW_GRIDS = 4  # coarse columns. More smooth each other out, and a whole blur in each would bury the groups.


@dataclass(frozen=True, eq=False)
class Cloud:
    points: Tensor  # (n, d), component by component
    weights: Tensor  # (n,): the weight of all the rows that each stands for
    evidence: Tensor  # (n,): the independent rows that each is
    labels: Tensor  # (n,)
    shares: ndarray  # (K,): the components' weights
    overlaps: ndarray  # (K, K): Σ of the products of two components' responsibilities, in independent rows

    @classmethod
    def of(
        cls, rows: Rows, mixture: Gaussians, floor: ndarray, origin: ndarray | None, rng: np.random.Generator
    ) -> "Cloud":
        """From rows without gaps. If their distances from an `origin` are very uneven, only their directions count."""
        rows = _unstacked(rows)
        shares, evidence = rows.with_background(NOTHING).posterior(mixture)[1], rows.weights / rows.extras[1]
        labels, overlaps = shares.max(0).indices, to_numpy((shares * evidence) @ shares.T)
        total = max(_graph_rows(len(mixture)), min(_DIP_VALUES // mixture.dim, _DIP_ROWS))
        places, thinning = _spread(labels, mixture.weights, total)
        chosen = Members.labelled(labels).rows[places]

        kept = rows[chosen]
        coarse_columns = floor.sum() / max(floor.max(), 1e-300)
        smooth = blurred(kept, floor * (_FEW_GRIDS / max(coarse_columns, _FEW_GRIDS)), rng)
        if origin is not None and _are_rays(rays := smooth - rows.tensor(origin)):
            smooth = normalize(rays) * math.sqrt(len(origin))
        points = _in_a_telling_metric(smooth.clamp(-REMOTE, REMOTE), labels[chosen], mixture, floor).contiguous()
        weights = kept.weights * rows.tensor(thinning)[labels[chosen]]
        return cls(points, weights, evidence[chosen], labels[chosen], mixture.weights, overlaps)

    def flows(self) -> ndarray:
        """How much a short random walk over each row's nearest neighbours carries between components, (K, K)."""
        places = _spread(self.labels, self.shares, _graph_rows(len(self.shares)))[0]
        linked = min(max(round(_NEAR_PER_ROOT * len(places) ** 0.5), _FEWEST_NEAR), _NEAR, len(places) - 1)
        near = neighbours(self.points[places], linked)
        start = walked = one_hot(self.labels[places], len(self.shares)).float()
        degrees = over_links(near, torch.ones_like(start[:, :1]))
        for _ in range(_STEPS):
            walked = over_links(near, walked) / degrees
        return to_numpy(((start * degrees).T @ walked).double())


def _are_rays(rows: Tensor) -> bool:
    """Whether their lengths are very uneven, and yet have no gap that would tell groups apart."""
    lengths = rows.norm(dim=1).log().sort().values
    steps = lengths[:: len(rows) // _LEAST_OWN + 1][1:-1].diff()
    return bool(lengths.std() > _UNEVEN and (steps < lengths.std() / 2).all())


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
