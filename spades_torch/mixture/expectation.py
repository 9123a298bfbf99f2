"""The E-step fused with the sums that the M-step needs, as a CPU kernel and as a torch path.

One call serves many small mixtures at once. A *job* is a row range and the first of the `size` components that
explain it; a `background` log-density stands for everything else, such as components that a trial leaves alone.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..compiled import jit
from ..compiled.gaussian import TILE, WIDEST_DENSE, aligned, squared_distance
from ..compiled.lanes import WIDTH, divide, exp, largest, load, log, maximum, store, total, zeros
from ..data.arrays import to_numpy
from ..dictionaries.base import block_rows
from .gaussians import Gaussians

NOTHING = -1e300  # the log of no density; infinity would turn differences into NaN
_NEGLIGIBLE = -30.0  # a component with a lower log-responsibility for all rows of a tile skips them
NO_SUMS, DIAGONAL, DENSE = 0, 1, 2
MAX_DENSE_VALUES = 2**28


class Sums(NamedTuple):
    """For J jobs of c components each, with r = weight × responsibility and y = row − component's mean."""

    likelihoods: ndarray  # (J, 2): Σ weight × log-density, and the same with the likeliest component alone
    counts: ndarray  # (J, c, 2): Σ r, and Σ r × inflation
    first: ndarray  # (J, c, d): Σ r y
    second: ndarray  # (J, c, d, d): Σ r y yᵀ, or (J, c, d, 1): its diagonal


def expect(
    columns: Tensor,
    extras: Tensor,
    jobs: ndarray,
    size: int,
    mixture: Gaussians,
    wanted: int,
    log_density: Tensor | None = None,
    responsibilities: Tensor | None = None,
) -> Sums:
    """Run the jobs, (J, 3): start, stop, first component.

    Args:
        columns: the rows, transposed, (d, n).
        extras: (3, n): each row's weight, inflation and background log-density.
        wanted: which sums to gather: NO_SUMS, DIAGONAL or DENSE.
        log_density: filled in if given, (n,).
        responsibilities: zeros that are filled in if given, (size, n).
    """
    d, count = len(columns), len(jobs)
    if wanted == DENSE and count * size * d * d > MAX_DENSE_VALUES:
        raise ValueError(
            f"{count * size} covariance matrices of {d} columns are over the 2 GB limit. "
            "Use covariance_type='diag', fewer columns, or a lower max_components."
        )
    offsets = np.log(np.maximum(mixture.weights, 1e-300)) + mixture.log_peaks
    sums = Sums(
        np.zeros((count, 2)),
        np.zeros((count, size, 2)),
        np.zeros((count, size, d if wanted else 0)),
        np.zeros((count, size, d if wanted else 0, d if wanted == DENSE else 1)),
    )
    factors, means = mixture.factors, np.require(mixture.means, np.float64, ["C", "W"])
    if not jit.has_kernels(columns) or (d > WIDEST_DENSE and (mixture.dense or wanted == DENSE)):
        _expect_torch(columns, extras, jobs, offsets, means, factors, sums, log_density, responsibilities)
        return sums
    if len(factors) < len(means):
        factors = factors.repeat(len(means), 0)
    densities = np.empty(0) if log_density is None else log_density.numpy()
    shares = np.empty((0, 0)) if responsibilities is None else responsibilities.numpy()
    work = int((jobs[:, 1] - jobs[:, 0]).sum()) * (size * (factors[0].size + 8) + 2 * sums.second[0, 0].size + 60)
    arrays = (columns.numpy(), extras.numpy(), jobs, offsets, means, factors, *sums, densities, shares)
    jit.share(_expect, work if count > 1 else 0, *arrays)
    return sums


@jit.kernel
def _expect(
    thread: int, threads: int, columns: ndarray, extras: ndarray, jobs: ndarray,
    offsets: ndarray, means: ndarray, factors: ndarray,
    likelihoods: ndarray, counts: ndarray, first: ndarray, second: ndarray, densities: ndarray, shares: ndarray,
) -> None:  # fmt: skip
    d, size = len(columns), counts.shape[1]
    tile, side, centred = aligned(d, TILE, columns), aligned(3, TILE, columns), aligned(d, WIDTH, columns)
    joint, work, spread = aligned(size, TILE, columns), aligned(4, TILE, columns), aligned(d, TILE, columns)
    top, inverse, density, mass = 0, 1, 2, 3  # the rows of `work`
    live = np.empty(size, np.int64)
    for job in range(thread, len(jobs), threads):
        base = jobs[job, 2]
        for start in range(jobs[job, 0], jobs[job, 1], TILE):
            count = min(TILE, jobs[job, 1] - start)
            _copy_tile(columns, start, count, tile)
            _copy_tile(extras, start, count, side)
            for i in range(count, TILE):
                side[0, i] = 0.0

            for at in range(0, TILE, WIDTH):
                best = load(side, (2, at))
                for k in range(size):
                    value = squared_distance(tile, at, means, factors, base + k, centred) * -0.5 + offsets[base + k]
                    store(joint, (k, at), value)
                    best = maximum(value, best)
                store(work, (top, at), best)

            alive = 0
            for k in range(size):
                gap = load(joint, (k, 0)) - load(work, (top, 0))
                for at in range(WIDTH, TILE, WIDTH):
                    gap = maximum(load(joint, (k, at)) - load(work, (top, at)), gap)
                if largest(gap) > _NEGLIGIBLE:
                    live[alive] = k
                    alive += 1

            whole = likeliest = zeros(tile)
            for at in range(0, TILE, WIDTH):
                best = load(work, (top, at))
                norm = exp(load(side, (2, at)) - best)
                for s in range(alive):
                    value = exp(load(joint, (live[s], at)) - best)
                    store(joint, (live[s], at), value)
                    norm = norm + value
                value = best + log(norm)
                store(work, (inverse, at), divide(1.0, norm))
                store(work, (density, at), value)
                whole = whole + value * load(side, (0, at))
                likeliest = likeliest + best * load(side, (0, at))
            likelihoods[job, 0] += total(whole)
            likelihoods[job, 1] += total(likeliest)

            if len(densities):
                for i in range(count):
                    densities[start + i] = work[density, i]
            for s in range(alive):
                k = live[s]
                if len(shares):
                    for i in range(count):
                        shares[k, start + i] = joint[k, i] * work[inverse, i]
                plain = inflated = zeros(tile)
                for at in range(0, TILE, WIDTH):
                    value = load(joint, (k, at)) * load(work, (inverse, at)) * load(side, (0, at))
                    store(work, (mass, at), value)
                    plain = plain + value
                    inflated = inflated + value * load(side, (1, at))
                counts[job, k, 0] += total(plain)
                counts[job, k, 1] += total(inflated)
                for a in range(first.shape[2]):
                    linear = square = zeros(tile)
                    for at in range(0, TILE, WIDTH):
                        y = load(tile, (a, at)) - means[base + k, a]
                        value = y * load(work, (mass, at))
                        store(spread, (a, at), value)
                        linear = linear + value
                        square = square + value * y
                    first[job, k, a] += total(linear)
                    second[job, k, a, min(a, second.shape[3] - 1)] += total(square)
                    if second.shape[3] > 1:
                        y0 = load(tile, (a, 0)) - means[base + k, a]
                        y1 = load(tile, (a, WIDTH)) - means[base + k, a]
                        y2 = load(tile, (a, 2 * WIDTH)) - means[base + k, a]
                        y3 = load(tile, (a, 3 * WIDTH)) - means[base + k, a]
                        for b in range(a):
                            value = y0 * load(spread, (b, 0)) + y1 * load(spread, (b, WIDTH))
                            value = value + y2 * load(spread, (b, 2 * WIDTH)) + y3 * load(spread, (b, 3 * WIDTH))
                            second[job, k, a, b] += total(value)
        if second.shape[3] > 1:
            for k in range(size):
                for a in range(second.shape[2]):
                    for b in range(a):
                        second[job, k, b, a] = second[job, k, a, b]


@jit.inlined
def _copy_tile(source: ndarray, start: int, count: int, tile: ndarray) -> None:
    """Copy `count` columns of `source`, and pad a short tile with the last of them."""
    for a in range(len(source)):
        if count == TILE:
            for at in range(0, TILE, WIDTH):
                store(tile, (a, at), load(source, (a, start + at)))
        else:
            for i in range(TILE):
                tile[a, i] = source[a, start + min(i, count - 1)]


def _expect_torch(
    columns: Tensor, extras: Tensor, jobs: ndarray, offsets: ndarray, means: ndarray, factors: ndarray,
    sums: Sums, log_density: Tensor | None, responsibilities: Tensor | None,
) -> None:  # fmt: skip
    size, d = sums.counts.shape[1], len(columns)
    all_offsets, all_means, all_factors = (torch.from_numpy(a).to(columns.device) for a in (offsets, means, factors))
    step = max(512, 4 * block_rows(columns, size * d))
    for job, (begin, end, base) in enumerate(jobs.tolist()):
        own = slice(base, base + size)
        centres, white = all_means[own, :, None], all_factors if len(factors) == 1 else all_factors[own]
        likelihoods, counts, first, second = totals = [columns.new_zeros(part.shape[1:]) for part in sums]
        for start in range(begin, end, step):
            rows = slice(start, min(start + step, end))
            x, (weight, inflation, background) = columns[:, rows], extras[:, rows]
            joint = all_offsets[own, None] - 0.5 * _distances(x, centres, white)
            top = torch.maximum(joint.amax(0), background)
            density = torch.logaddexp(joint.logsumexp(0), background)
            shares = (joint - density).clamp(min=_NEGLIGIBLE).exp() * (joint - density > _NEGLIGIBLE)
            if log_density is not None:
                log_density[rows] = density
            if responsibilities is not None:
                responsibilities[:, rows] = shares
            mass = shares * weight
            likelihoods += torch.stack([density @ weight, top @ weight])
            counts += torch.stack([mass.sum(1), mass @ inflation], 1)
            for k in range(size if first.numel() else 0):
                held = mass[k].nonzero()[:, 0]
                y, r = x[:, held] - centres[k], mass[k, held]
                first[k] += y @ r
                second[k] += (y * r) @ y.T if second.shape[2] > 1 else (y.square() @ r)[:, None]
        for part, value in zip(sums, totals):
            part[job] = to_numpy(value)


def _distances(x: Tensor, centres: Tensor, white: Tensor) -> Tensor:
    """Mahalanobis distances², (c, n), of columns x, (d, n), from centres, (c, d, 1)."""
    if white.shape[2] == 1:
        return ((x - centres) * white).square_().sum(1)
    if len(white) == 1:  # tied: whiten the rows once, not once for each component
        return (white[0] @ (x - centres[0]) - white[0] @ (centres - centres[0])).square_().sum(1)
    return (white @ (x - centres)).square_().sum(1)
