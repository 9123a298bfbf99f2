"""A blended mixture as a soft partition of the rows, scored with its means and covariances integrated out.

In many columns a row pulls its own component's covariance towards itself, and EM never moves it. So here each row is
judged by what the components would predict without it, which has a closed form.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..data.arrays import to_numpy
from ..em.forms.blended import Blended
from ..em.forms.spikes import Spikes, like
from ..em.gaussians import Gaussians
from ..em.privacy import safe_ranks
from .members import Members
from .points import Points
from .pooling import Pooled, first_pool, pool
from .scatters import Batch, Scatters
from .spectra import Blend, Estimate

_LEAST_LEFT = 1e-9  # of a component without one of its rows; less is rounding


@dataclass(frozen=True, eq=False)
class Partition:
    points: Points
    members: Members  # a row that is no member is an outlier
    pooled: Pooled
    scatters: Scatters
    blend: Blend

    @classmethod
    def of(
        cls, points: Points, members: Members, pooled: Pooled, near: Blend | None = None, directions: bool = True
    ) -> "Partition":
        """The prior is sought from one that is `near`. Without `directions`, a partition has only its score."""
        scatters = Scatters.of(points, members, pooled.shared, directions)
        return cls(points, members, pooled, scatters, scatters.spectra.best_blend(near))

    @classmethod
    def afresh(cls, points: Points, members: Members) -> "Partition":
        return cls.of(points, members, first_pool(points, members))

    def __len__(self) -> int:
        return len(self.members)

    def __lt__(self, other: "Partition") -> bool:
        return self.score < other.score

    def following(self, members: Members) -> "Partition":
        """Another partition, with the shared matrix that this one suggests."""
        return Partition.of(self.points, members, self.repooled, self.blend)

    @cached_property
    def repooled(self) -> Pooled:
        return pool(self.scatters, self.blend, self.pooled.shared, self.points.floor)

    @cached_property
    def score(self) -> float:
        """−2 log of the evidence, on the scale of the criterion."""
        points, members = self.points, self.members
        d, cost = len(points.floor), points.criterion.cost
        shared = (min(self.pooled.price, cost * d * (d - 1) / 2) + cost * d) * points.usual_inflation
        outliers = -2 * points.weights.index_fill(0, members.rows, 0) @ points.backgrounds
        return float(self.scores.sum() + shared + outliers)

    @cached_property
    def scores(self) -> ndarray:
        """What each component adds to the score, (K,)."""
        return self.scores_of(self.scatters)

    def scores_of(self, scatters: Scatters) -> ndarray:
        """What other components would add, under this partition's prior."""
        criterion, d, shared = self.points.criterion, scatters.spectra.d, self.pooled.shared
        # A mean lies as far out as a new row would, and not as one that has shaped the shared matrix.
        first_row = d * math.log(2 * math.pi * self.blend.typical * (flattery := self.pooled.flattery))
        # It is drawn from the spread of all rows, which can be far cheaper than BIC. It is dearer only with fewer rows
        # than columns, where slices of a single group would else pay.
        spread = max(0.0, np.log(self.points.variances / shared.diagonal_of(1) / self.blend.typical).mean())
        price = np.minimum(1 + np.log(np.maximum(scatters.evidence, 1)) + spread, criterion.cost * max(1, flattery - 1))
        own = scatters.spectra.misfits(self.blend) + first_row + d * price + 2 * criterion.cost  # a weight, a volume

        labels = -2 * scatters.counts * np.log(scatters.counts / criterion.n)
        overlap = 0.0 if criterion.name == "icl" else 2 * scatters.entropies
        return own * scatters.inflation + scatters.counts * shared.log_determinant + labels - overlap

    @cached_property
    def estimate(self) -> Estimate:
        return self.scatters.spectra.estimate(self.blend)

    @cached_property
    def spikes(self) -> Spikes:
        estimate = self.estimate
        directions = self.scatters.directions(estimate.kept)
        return Spikes(estimate.levels, estimate.ranks, estimate.variances[estimate.kept], directions)

    @property
    def mixture(self) -> Gaussians:
        """With the covariances that new rows would have, which have shaped neither the means nor the shared matrix."""
        scatters, shared = self.scatters, self.pooled.shared
        common, own = self._concealed()
        own = own.times((1 + 1 / np.maximum(scatters.evidence, 1)) * self.pooled.flattery)
        form = Blended(shared.scale, common, own, np.zeros(scatters.spectra.d), hasty=True)
        return Gaussians(scatters.counts / scatters.counts.sum(), shared.colour(scatters.means), form.covariances, form)

    def _concealed(self) -> tuple[Spikes, Spikes]:
        """The shared matrix and the components' own, without the directions that would give rows away."""
        d, members = self.scatters.spectra.d, self.members
        rows = np.add.reduceat(to_numpy(members.shares), members.starts)
        common, own = safe_ranks(rows.sum(keepdims=True) - len(self) + 1, d), safe_ranks(rows, d)
        if common[0] < d:  # both then lie in the span of the rows, and must not fill it together
            own //= 2
        return self.pooled.shared.spikes.leading(common), self.spikes.leading(own)

    def reassigned(self) -> Members:
        joint, points, spared = self.predictions(), self.points, None
        if points.classes is not None:
            joint.masked_fill_(like(joint, self.classes)[:, None] != points.classes, -math.inf)
            order = np.argsort(-self.scatters.counts, kind="stable")
            spared = order[np.unique(self.classes[order], return_index=True)[1]]  # each class's largest component
        return Members.likely(joint, points.backgrounds, points.evidence, spared)

    @cached_property
    def classes(self) -> ndarray:
        """Of the components, (K,). All are 0 if the rows have none."""
        known, members = self.points.classes, self.members
        return np.zeros(len(self), int) if known is None else to_numpy(known[members.rows[like(known, members.starts)]])

    def predictions(self) -> Tensor:
        """Each component's weighted log-density at each row, (K, n), as it would be without that row."""
        white, scatters = self.points.white(self.pooled.shared), self.scatters
        means = like(white, scatters.means)
        distances = self.spikes.distances(white, means, hasty=True)
        joint = self._student(np.arange(len(self)), distances, torch.zeros_like(distances[:, :1]))
        for batch in scatters.batches:
            held = batch.shares > 0
            owners = like(means, batch.components)[:, None].expand_as(held)
            joint[owners[held], batch.rows[held]] = self._without_themselves(batch)[held]
        return joint

    def _without_themselves(self, batch: Batch) -> Tensor:
        """The same for the members, (B, m), by Sherman and Morrison's formula."""
        points, estimate, k = self.points, self.estimate, batch.components
        axes = np.stack([estimate.kept[k] / estimate.variances[k], estimate.kept[k]], 2)[:, : batch.places.shape[2]]
        levels, rows, evidence, inflation = (
            like(batch.places, part[k])[:, None]
            for part in (estimate.levels, estimate.rows, self.scatters.evidence, self.scatters.inflation)
        )
        along, inside = (batch.places.square() @ like(batch.places, axes)).unbind(2)
        across = (batch.lengths - inside).clamp_(min=0) / levels

        # One observation goes. The other copies of a repeated row stay.
        own = batch.shares * points.weights.minimum(points.inflation)[batch.rows] / inflation
        reach = evidence / (evidence - own).clamp(min=_LEAST_LEFT)  # the mean moves away
        left = (1 - own * reach * along / rows).clamp_(min=_LEAST_LEFT)  # the determinant shrinks to this
        return self._student(k, reach.square() * (along / left + across), own) - left.log() / 2

    def _student(self, k: ndarray, distances: Tensor, gone: Tensor) -> Tensor:
        """The weighted predictive log-densities of components k, each less `gone` rows, at these distances²."""
        scatters, d = self.scatters, self.scatters.spectra.d
        peaks = np.log(scatters.inflation / self.points.criterion.n) - self.spikes.log_determinants / 2
        peaks -= self.pooled.shared.log_determinant / 2
        rows = self.blend.rows + scatters.spectra.freedom
        peaks, rows, evidence = (like(distances, part[k])[:, None] for part in (peaks, rows, scatters.evidence))
        evidence = (evidence - gone).clamp_(min=_LEAST_LEFT)
        width, power = rows * (1 + 1 / evidence), (rows - gone + d + 2) / 2
        peaks = peaks + evidence.log() + power.lgamma() - (power - d / 2).lgamma() - d / 2 * (math.pi * width).log()
        return distances.div_(width).log1p_().mul_(-power).add_(peaks)
