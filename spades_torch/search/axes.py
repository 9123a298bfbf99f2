"""The directions along which each component might be two."""

from collections.abc import Callable

import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import normalize

from ..data.arrays import to_numpy
from ..em.chunks import Chunks
from ..em.gaussians import Gaussians
from .patches import Patches

_POWER_STEPS = 8


class Clouds:
    """The rows of T components about their means, in chunks, (C, d, length)."""

    def __init__(self, patches: Patches, parents: Gaussians) -> None:
        rows, self.count = patches.rows, len(parents)
        self.chunks = chunks = Chunks.of(patches.edges[:-1], patches.edges[1:], rows.columns.device)
        mass = chunks.take((rows.weights * patches.shares)[None]) * chunks.real[:, None]
        self.shares = mass / self.each(chunks.total(mass.sum(2, keepdim=True), self.count)).clamp(min=1e-300)
        self.centred = (chunks.take(rows.columns) - self.each(rows.tensor(parents.means))[..., None]).contiguous()
        factors = rows.tensor(parents.factors)
        if parents.form.has_kernel(parents.dim) or parents.tied:
            self.white = parents.form.whiten(factors if parents.tied else self.each(factors), self.centred)
        else:  # a copy of a wide factor for each chunk would be larger than the rows
            pieces = self.centred.split(chunks.spans.bincount(minlength=self.count).tolist())
            self.white = torch.cat([parents.form.whiten(factor, piece) for factor, piece in zip(factors, pieces)])
        self.radii = self.white.square().sum(1, keepdim=True) * self.shares

    def each(self, values: Tensor) -> Tensor:
        """Each chunk's copy of its component's values."""
        return values[self.chunks.spans]

    def products(self, left: Tensor, right: Tensor) -> Tensor:
        """Σ left rightᵀ over each component's rows, (T, a, b)."""
        return self.chunks.total(left @ right.mT, self.count)

    def along(self, directions: Tensor, rows: Tensor) -> Tensor:
        """Each row's place on its component's direction, (T, d, 1)."""
        return self.each(directions).mT @ rows


def split_axes(clouds: Clouds, parents: Gaussians, tied: bool) -> ndarray:
    """Each parent's longest and most skewed direction and its flattest column, (3, T, d), each one width long."""
    # A component's own full covariance whitens its rows into a ball, which has no longest axis.
    longest = _longest(clouds, clouds.centred if parents.form.correlated and not tied else clouds.white)
    most_skewed = clouds.along(clouds.products(clouds.white, clouds.radii), clouds.white)
    places = torch.cat([longest, most_skewed, _flattest(clouds)], 1)
    weighted = places * clouds.shares
    widths = clouds.products(weighted, places).diagonal(dim1=1, dim2=2).sqrt().clamp(min=1e-300)
    return to_numpy(clouds.products(weighted, clouds.centred) / widths[..., None]).transpose(1, 0, 2)


def turned_apart(clouds: Clouds) -> ndarray:
    """What each parent's covariance gains in one of two groups of unlike orientation, and loses in the other."""
    scores = by_orientation(
        clouds.white, clouds.shares, lambda sums: clouds.each(clouds.chunks.total(sums, clouds.count))
    )
    return to_numpy(clouds.products(clouds.centred * clouds.shares * scores.tanh(), clouds.centred))


def _flattest(clouds: Clouds) -> Tensor:
    """The column of least kurtosis. Where far groups set its scale, near ones in it look shorter than noise."""
    squares = clouds.centred.square()
    kurtosis = clouds.products(squares.square(), clouds.shares) / clouds.products(squares, clouds.shares).square()
    column = clouds.each(kurtosis.nan_to_num(torch.inf).argmin(1, keepdim=True))
    return clouds.centred.take_along_dim(column, 1)


def _longest(clouds: Clouds, rows: Tensor) -> Tensor:
    pull = clouds.radii.square()  # start towards the farthest rows
    for _ in range(_POWER_STEPS):
        places = clouds.along(normalize(clouds.products(rows, pull), dim=1, eps=1e-300), rows)
        pull = places * clouds.shares
    return places


def by_orientation(white: Tensor, shares: Tensor, pooled: Callable[[Tensor], Tensor] = lambda sums: sums) -> Tensor:
    """Scores, (C, 1, length), that part whitened rows, (C, d, length), into two groups of unlike covariance.

    If those are I ± Δ, a row's score is uᵀΔu for its direction u, and Δ is the scores' covariance with uuᵀ. So power
    steps find both. `shares` sum to 1 in each component, and `pooled` adds up the sums of its chunks.
    """
    directions = normalize(white, dim=1)
    scores = directions[:, :1].square() - directions[:, 1:2].square()
    for _ in range(_POWER_STEPS):
        pulls = (scores - pooled((scores * shares).sum(2, keepdim=True))) * shares
        difference = pooled((directions * pulls) @ directions.mT)
        scores = ((difference @ directions) * directions).sum(1, keepdim=True) - pulls  # less each row's own pull
        scores /= pooled((scores.square() * shares).sum(2, keepdim=True)).sqrt().clamp(min=1e-30)
    return scores - pooled((scores * shares).sum(2, keepdim=True))
