"""The scatter of each component's rows, as eigenvalues and directions.

A component with fewer rows than columns costs no d × d work: its rows' Gram matrix has the same eigenvalues.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..data.arrays import to_numpy
from ..em.forms.blended import Shared
from ..em.forms.spikes import like
from .members import Members
from .points import Points
from .spectra import Spectra

_ROUNDING = 1e-13  # of the largest eigenvalue; a smaller one is 0
LEAST_FREEDOM = 1e-3  # that of a component which holds a single row


class Batch(NamedTuple):
    """B components, each with m members. Padding has a share of 0."""

    components: ndarray  # (B,)
    rows: Tensor  # (B, m)
    shares: Tensor  # (B, m)
    lengths: Tensor  # (B, m): whitened squared distances from the mean
    places: Tensor  # (B, m, r): along the directions
    directions: Tensor  # (B, r, d)


@dataclass(frozen=True, eq=False)
class Scatters:
    """Of K components, in the coordinates that a shared matrix whitens."""

    counts: ndarray  # (K,)
    inflation: ndarray  # (K,)
    entropies: ndarray  # (K,): −Σ weight × share × log share
    means: ndarray  # (K, d)
    spectra: Spectra
    batches: list[Batch]  # empty without directions

    @classmethod
    def of(cls, points: Points, members: Members, shared: Shared, directions: bool = True) -> "Scatters":
        count, d = len(members), len(points.floor)
        totals, means, batches = np.empty((3, count)), np.empty((count, d)), []
        values = np.zeros((count, min(d, members.sizes.max() + len(points.coarse[0]))))
        for components, rows, shares in members.batches(d):
            mass, white = shares * points.weights[rows], points.white(shared)[rows]
            sums = torch.stack([mass, mass * points.inflation[rows], -torch.xlogy(mass, shares)]).sum(2)
            centres = mass[:, None] @ white / sums[0, :, None, None]
            white -= centres
            evidence = mass * (sums[0] / sums[1])[:, None]
            roots = white * evidence.sqrt()[..., None]
            if (made_up := _up_to_the_floor(points, rows, evidence)) is not None:
                roots = torch.cat([roots, shared.whiten(made_up)], 1)
            lengths, axes = eigen(roots, directions)
            totals[:, components], means[components] = to_numpy(sums), to_numpy(centres[:, 0])
            values[components, : lengths.shape[1]] = to_numpy(lengths)
            if axes is not None:
                batches.append(Batch(components, rows, shares, white.square().sum(2), white @ axes.mT, axes))

        counts, inflation = totals[0], totals[1] / totals[0]
        used = max([1, int(values.any(0).sum()), *(batch.places.shape[2] for batch in batches)])
        spectra = Spectra(values[:, :used], np.maximum(counts / inflation - 1, LEAST_FREEDOM), d)
        return cls(counts, inflation, totals[2], means, spectra, batches)

    @property
    def evidence(self) -> ndarray:
        return self.counts / self.inflation

    def directions(self, kept: ndarray) -> ndarray:
        """Those for which `kept`, (K, r), holds, component by component, (R, d)."""
        directions, starts = np.empty((kept.sum(), self.spectra.d)), kept.sum(1).cumsum() - kept.sum(1)
        for batch in self.batches:
            which, place = kept[batch.components].nonzero()
            chosen = to_numpy(batch.directions[:, : place.max(initial=-1) + 1])[which, place]
            directions[starts[batch.components[which]] + place] = chosen
        return directions


def eigen(roots: Tensor, directions: bool = True) -> tuple[Tensor, Tensor | None]:
    """The eigenvalues, (..., r), largest first, and eigenvectors, (..., r, d), of rootsᵀ roots, for (..., m, d)."""
    few = roots.shape[-2] < roots.shape[-1]
    products = roots @ roots.mT if few else roots.mT @ roots
    values, vectors = torch.linalg.eigh(products) if directions else (torch.linalg.eigvalsh(products), None)
    values = values.flip(-1)
    values = values * (values > _ROUNDING * values[..., :1])
    if vectors is None:
        return values, None
    vectors = vectors.mT.flip(-2)
    return values, (vectors * torch.where(values > 0, values.rsqrt(), 0)[..., None]) @ roots if few else vectors


def _up_to_the_floor(points: Points, rows: Tensor, evidence: Tensor) -> Tensor | None:
    """Made-up rows, (B, c, d), that raise the scatter to the floor in the c columns where some component is below."""
    columns, values = points.coarse
    if not len(columns):
        return None
    values, weights, total = values[rows], evidence[:, None], evidence.sum(1)[:, None, None]
    squares = weights @ values.sub_(weights @ values / total).square_()
    lacking = to_numpy(((total - 1) * like(values, points.floor[columns]) - squares).clamp_(min=0))[:, 0]
    if not len(low := np.flatnonzero(lacking.any(0))):
        return None
    made_up = np.zeros((len(lacking), len(low), len(points.floor)))
    made_up[:, np.arange(len(low)), columns[low]] = np.sqrt(lacking[:, low])
    return like(values, made_up)
