"""The E-step on rows with gaps, and their conditional means, as CPU kernels.

Components come as widths, (K, d), and flat precision matrices of the scaled columns that are followed by 0 and 1,
(K, d² + 2), or (K, 0) if they have no correlations. `most` is the most gaps in a row.
"""

import math

import numpy as np
from numpy import ndarray

from . import jit
from .conditionals import Gappy, add_doubt, diagonal_misfit, fill, misfit, new_tile, read_tile
from .expectation import BACKGROUND, DENSITY, INVERSE, MASS, TOP, WEIGHT, add_moments, mirror, normalise, weigh
from .gaussian import TILE, aligned
from .lanes import WIDTH, largest, load, maximum, store, total, zeros

_FAINT = 1e-12  # a row with less of a component adds nothing to its moments


@jit.kernel
def expect_gappy_tiles(
    thread: int, threads: int, columns: ndarray, extras: ndarray, jobs: ndarray, most: int,
    offsets: ndarray, means: ndarray, widths: ndarray, precisions: ndarray,
    likelihoods: ndarray, counts: ndarray, first: ndarray, second: ndarray, densities: ndarray, shares: ndarray,
) -> None:  # fmt: skip
    """`offsets` are the log-weights less half the log-determinants of the correlations."""
    d, size, correlated = len(columns), counts.shape[1], precisions.shape[1] > 0
    tile, logs = new_tile(columns, most * correlated), _log_variances(widths)
    side, joint, work = aligned(3, TILE, columns), aligned(size, TILE, columns), aligned(4, TILE, columns)
    gaps, spread, origin = aligned(d, TILE, columns), aligned(d, TILE, columns), np.zeros((1, d))
    live = np.empty(size, np.int64)

    for job in range(thread, len(jobs), threads):
        base, doubt = jobs[job, 2], np.zeros((size, d * d + 2 if correlated else d))
        for start in range(jobs[job, 0], jobs[job, 1], TILE):
            count = min(TILE, jobs[job, 1] - start)
            read_tile(columns, start, count, tile)
            for i in range(TILE):
                for a in range(3):
                    side[a, i] = extras[a, start + min(tile.order[i], count - 1)]
                side[WEIGHT, i] *= tile.order[i] < count

            for at in range(0, TILE, WIDTH):
                best = load(side, (BACKGROUND, at))
                for k in range(size):
                    if correlated:
                        value = misfit(tile, at, means, widths, logs, precisions, base + k)
                    else:
                        value = diagonal_misfit(tile, at, means, widths, logs, base + k)
                    value = value * -0.5 + offsets[base + k]
                    store(joint, (k, at), value)
                    best = maximum(value, best)
                store(work, (TOP, at), best)

            alive = normalise(joint, side, work, live, likelihoods, job)
            for i in range(TILE if len(densities) else 0):
                if tile.order[i] < count:
                    densities[start + tile.order[i]] = work[DENSITY, i]
            for s in range(alive):
                k = live[s]
                for i in range(TILE if len(shares) else 0):
                    if tile.order[i] < count:
                        shares[k, start + tile.order[i]] = joint[k, i] * work[INVERSE, i]
                weigh(joint, side, work, counts, job, k)
                if not first.shape[2]:
                    continue
                if correlated:
                    for i in range(TILE):
                        work[MASS, i] *= joint[k, i] > _FAINT
                    for at in range(0, TILE, WIDTH):
                        if largest(load(work, (MASS, at))) > 0:
                            misfit(tile, at, means, widths, logs, precisions, base + k)
                            fill(tile, at, widths, base + k, gaps)
                            add_doubt(tile, at, work[MASS], doubt, k)
                else:
                    _fill_diagonal(tile, means, base + k, work, gaps, doubt, k)
                add_moments(gaps, origin, 0, work, spread, first, second, job, k)
        _add_doubts(doubt, widths, base, second, job)
        mirror(second, job)


@jit.kernel
def fill_gaps(
    columns: ndarray, edges: ndarray, most: int, means: ndarray, widths: ndarray, precisions: ndarray, filled: ndarray
) -> None:
    """Write the conditional means under component k into the gaps of the rows from edge k to edge k + 1."""
    tile, logs, gaps = new_tile(columns, most), _log_variances(widths), aligned(len(columns), TILE, columns)
    for k in range(len(means)):
        for start in range(edges[k], edges[k + 1], TILE):
            count = min(TILE, edges[k + 1] - start)
            read_tile(columns, start, count, tile)
            for at in range(0, TILE, WIDTH):
                misfit(tile, at, means, widths, logs, precisions, k)
                fill(tile, at, widths, k, gaps)
            for a in range(len(columns)):
                for i in range(TILE):
                    if tile.order[i] < count and not tile.present[a, i]:
                        filled[a, start + tile.order[i]] = means[k, a] + gaps[a, i]


@jit.kernel
def _log_variances(widths: ndarray) -> ndarray:
    logs = np.empty_like(widths)
    for k in range(len(widths)):
        for a in range(widths.shape[1]):
            logs[k, a] = 2 * math.log(widths[k, a]) + math.log(2 * math.pi)
    return logs


@jit.inlined
def _fill_diagonal(tile: Gappy, means: ndarray, own: int, work: ndarray, gaps: ndarray, doubt: ndarray, k: int) -> None:
    for a in range(len(gaps)):
        missed = zeros(gaps)
        for at in range(0, TILE, WIDTH):
            present = load(tile.present, (a, at))
            store(gaps, (a, at), (load(tile.values, (a, at)) - means[own, a]) * present)
            missed = missed + (1.0 - present) * load(work, (MASS, at))
        doubt[k, a] += total(missed)


@jit.inlined
def _add_doubts(doubt: ndarray, widths: ndarray, base: int, second: ndarray, job: int) -> None:
    """Add the conditional covariances, which were gathered in scaled columns, to the second moments."""
    d, correlated, whole = second.shape[2], doubt.shape[1] > widths.shape[1], second.shape[3] > 1
    for k in range(len(doubt)):
        for a in range(d):
            for b in range(0 if correlated and whole else a, a + 1):
                scale = widths[base + k, a] * widths[base + k, b]
                second[job, k, a, b if whole else 0] += doubt[k, a * d + b if correlated else a] * scale
