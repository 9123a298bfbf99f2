"""Where to try fewer components and where more: merges, splits and births."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..data.arrays import to_numpy
from .em import LEAST_ROWS
from .gaussians import Gaussians, embed, join
from .structures import typical_variances
from .trials import Move, Patches, Trials

_OUTLYING = 200  # the rows of a component among which a satellite is sought
_CUTS = np.array([[0.5, 0.8], [0.5, 0.8], [0.15, 1.7]])  # for each axis: one half's weight, and its shift in widths


def merges(trials: Trials) -> list[Move]:
    """Each component with its closest neighbour as one, and with its two closest as two."""
    mixture, k = trials.fit.mixture, len(trials.fit)
    if k < 2:
        return []
    overlap = trials.overlap() / trials.fit.moments.counts[:, None]
    gaps = np.stack(
        [((mixture.means - m) ** 2 / (mixture.variances + v)).sum(1) for m, v in zip(mixture.means, mixture.variances)]
    )
    np.fill_diagonal(gaps, np.inf)
    first, second = np.lexsort((gaps, -overlap)).T[:2]
    own, small = np.arange(k), trials.fit.moments.evidence < 10 * mixture.dim + 20
    tried = (overlap[own, first] > 0.01) | small | trials.problem.keep_all
    tried[overlap[own, first].argmax()] = True  # so that K − 1 always has a score
    pairs = np.unique(np.sort(np.c_[own, first][tried], 1), axis=0)
    moves = trials.run(trials.patches(pairs), np.arange(len(pairs)), pooled(mixture, pairs), 3).moves(pairs)
    triples = np.c_[own, first, second][(overlap[own, second] > 0.05) & (k > 2)]
    if len(triples):
        starts = mixture[triples[:, 1:].ravel()]
        gained = mixture.weights[triples].sum(1) / mixture.weights[triples[:, 1:]].sum(1)
        starts = Gaussians(starts.weights * gained.repeat(2), starts.means, starts.covariances)
        moves += trials.run(trials.patches(triples), np.arange(len(triples)), starts, 10).moves(triples)
    return moves


def pooled(mixture: Gaussians, groups: ndarray) -> Gaussians:
    """For each row of `groups`, (T, s), one Gaussian with the weight, mean and covariance of its members."""
    weights = mixture.weights[groups]
    shares = weights / weights.sum(1, keepdims=True)
    means = np.einsum("ts,tsd->td", shares, mixture.means[groups])
    gaps = mixture.means[groups] - means[:, None]
    spread = mixture.covariances[groups] + (gaps[..., None] * gaps[:, :, None] if mixture.dense else gaps**2)
    covariances = np.einsum("ts,ts...->t...", shares, spread)
    if mixture.dense:  # two narrow, distant components pool to a nearly singular matrix
        covariances += embed(1e-10 * covariances.diagonal(axis1=1, axis2=2))
    return Gaussians(weights.sum(1), means, covariances)


def splits(trials: Trials) -> list[Move]:
    """For each component with enough rows, the best of three cuts and of a narrow core within a wide halo."""
    mixture, tied = trials.fit.mixture, trials.fit.structure.tied
    which = np.flatnonzero(trials.fit.moments.evidence > 2 * LEAST_ROWS)
    if not len(which):
        return []
    patches, parents = trials.patches(which[:, None]), mixture[which]
    mass, means = patches.rows.weights * patches.shares, trials.rows.tensor(parents.means)
    factors = trials.rows.tensor(mixture.factors if mixture.tied else mixture.factors[which]).expand(len(which), -1, -1)
    spans = zip(patches.edges, patches.edges[1:], means, factors)
    whitened = not mixture.dense or tied
    axes = [_axes(patches.rows.columns[:, a:b] - mean[:, None], mass[a:b], W, whitened) for a, b, mean, W in spans]
    starts = [_halves(parents, axis, *cut) for axis, cut in zip(to_numpy(torch.stack(axes, 1)), _CUTS)]
    if mixture.dim == 1:
        del starts[1]
    if trials.problem.inflation > 1:
        starts.append(_satellites(patches, parents, means, factors))
    if not tied:
        starts.append(_core_and_halo(parents))
    own = np.arange(len(which))
    changes, _, halves = trials.run(patches, np.tile(own, len(starts)), join(starts), 4)
    best = changes.reshape(len(starts), -1).argmin(0) * len(which) + own
    return trials.run(patches, own, halves[(2 * best[:, None] + np.arange(2)).ravel()], 16).moves(which[:, None])


def _axes(centred: Tensor, mass: Tensor, factor: Tensor, whitened: bool) -> Tensor:
    """A component's longest, least peaked and most skewed directions, (3, d), each one width long."""
    mass = mass / mass.sum().clamp(min=1e-300)
    dense = factor.shape[1] > 1
    white = factor @ centred if dense else factor * centred
    squares = white.square()
    radii = squares.sum(0) * mass
    spread = white if whitened else centred
    if len(white) <= 16 or dense:
        longest = torch.linalg.eigh((spread * mass) @ spread.T).eigenvectors[:, -1] @ spread
    else:  # power steps, which need no d × d matrix
        longest = spread[:, radii.argmax()] @ spread
        for _ in range(8):
            longest = torch.nn.functional.normalize(spread @ (longest * mass), dim=0) @ spread
    if dense and len(white) <= 8:  # in more dimensions the fourth moments are too noisy
        flattest = torch.linalg.eigh((white * radii) @ white.T).eigenvectors[:, 0] @ white
    else:
        squares = centred.square()
        flattest = centred[(squares.square() @ mass / (squares @ mass).square()).nan_to_num(torch.inf).argmin()]
    scores = torch.stack([longest, flattest, (white @ radii) @ white])
    return (scores * mass) @ centred.T / (scores.square() @ mass).sqrt().clamp(min=1e-300)[:, None]


def _halves(parents: Gaussians, axes: ndarray, share: float, shift: float) -> Gaussians:
    """Each parent as two components along its axis, with about the same mean and covariance together."""
    shifts = np.array([shift, -shift * share / (1 - share)])
    means = parents.means[:, None] + shifts[:, None] * axes[:, None]
    if parents.dense:
        white = (parents.factors @ axes[..., None])[..., 0]
        length = np.maximum((white**2).sum(1), 1)[:, None, None]
        covariances = parents.covariances + shifts.prod() * axes[:, None] * axes[..., None] / length
    else:
        covariances = parents.covariances + shifts.prod() * np.minimum(axes**2, parents.covariances)
    weights = np.outer(parents.weights, [share, 1 - share]).ravel()
    return Gaussians(weights, means.reshape(-1, parents.dim), covariances.repeat(2, 0))


def _satellites(patches: Patches, parents: Gaussians, means: Tensor, factors: Tensor) -> Gaussians:
    """Each parent with a small component where its outlying rows bunch.

    A sample of large data can hold a component far too light to tilt its neighbour's moments, which the cuts follow.
    """
    found, d = [], parents.dim
    for a, b, mean, factor in zip(patches.edges, patches.edges[1:], means, factors):
        columns, weights = patches.rows.columns[:, a:b], patches.rows.weights[a:b] * patches.shares[a:b]
        white = factor @ (columns - mean[:, None]) if parents.dense else factor * (columns - mean[:, None])
        far = (white.square().sum(0) * (patches.shares[a:b] > 0.3)).topk(min(b - a, _OUTLYING)).indices
        directions = torch.nn.functional.normalize(white[:, far], dim=0)
        alike = (directions.T @ directions > 0.5 + 0.4 / d) * weights[far]
        bunch = alike[alike.sum(1).argmax()]
        found.append(torch.cat([bunch.sum()[None] / weights.sum(), columns[:, far] @ bunch / bunch.sum()]).nan_to_num())
    table = to_numpy(torch.stack(found))
    shares = np.clip(table[:, :1], 1e-9, 0.5)
    weights = (parents.weights[:, None] * np.c_[shares, 1 - shares]).ravel()
    return Gaussians(
        weights, np.stack([table[:, 1:], parents.means], 1).reshape(-1, d), parents.covariances.repeat(2, 0)
    )


def _core_and_halo(parents: Gaussians) -> Gaussians:
    ratio = np.exp(-2 / np.sqrt(parents.dim))  # in many dimensions a slight change of width parts the rows
    covariances = np.stack([ratio * parents.covariances, (2 - ratio) * parents.covariances], 1)
    return Gaussians(parents.weights.repeat(2) / 2, parents.means.repeat(2, 0), np.concatenate(covariances))


def births(trials: Trials) -> list[Move]:
    """New components for rows that none explains, and for a row that repeats far more than the density allows."""
    rows, fit, limits = trials.rows, trials.fit, trials.problem.limits
    evidence, total = rows.weights / rows.extras[1], float(rows.weights.sum())
    found = []
    lost = rows[(trials.density < rows.extras[2] + 1).nonzero()[:, 0]]
    if float((lost.weights / lost.extras[1]).sum()) > LEAST_ROWS:
        weight, mean = float(lost.weights.sum()), lost.columns @ lost.weights / lost.weights.sum()
        spread = to_numpy((lost.columns - mean[:, None]).square() @ lost.weights) / weight
        typical = typical_variances(fit.moments, limits)
        central = (lost.columns - lost.columns.median(1, keepdim=True).values).abs().sum(0).argmin()
        found += [(weight, mean, spread + typical), (weight, lost.columns[:, central], typical)]
    surprise = (rows.weights / total).log() - trials.density - float(np.log(2 * np.pi * limits.floor).sum() / 2)
    gain, heavy = (evidence * (surprise - 1) * (evidence > 2 * LEAST_ROWS)).max(0)
    if gain > trials.problem.criterion.cost:
        found.append((float(rows.weights[heavy]), rows.columns[:, heavy], limits.floor))
    return [Move(0.0, (), Gaussians(np.array([w / total]), to_numpy(m)[None], v[None])) for w, m, v in found]
