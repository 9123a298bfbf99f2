"""The E-step as a CPU kernel. `em.expectation` describes its arguments."""

import numpy as np
from numpy import ndarray

from . import jit
from .gaps import add_doubt, fill_row, list_gaps
from .gaussian import TILE, aligned, squared_distance
from .lanes import WIDTH, divide, exp, largest, load, log, maximum, store, total, zeros

NEGLIGIBLE = -30.0  # a component with a lower log-responsibility for all rows of a tile skips them
_FAINT = 1e-12  # a row with missing values and less of a component adds nothing to its moments
TOP, INVERSE, DENSITY, MASS = range(4)  # the rows of a tile's `work`
WEIGHT, INFLATION, BACKGROUND = range(3)  # and of its `side`


@jit.kernel
def expect_tiles(
    thread: int, threads: int, columns: ndarray, extras: ndarray, jobs: ndarray, most_gaps: int,
    offsets: ndarray, means: ndarray, factors: ndarray, precisions: ndarray,
    likelihoods: ndarray, counts: ndarray, first: ndarray, second: ndarray, densities: ndarray, shares: ndarray,
) -> None:  # fmt: skip
    d, size = len(columns), counts.shape[1]
    tile, side, centred = aligned(d, TILE, columns), aligned(3, TILE, columns), aligned(d, WIDTH, columns)
    joint, work, spread = aligned(size, TILE, columns), aligned(4, TILE, columns), aligned(d, TILE, columns)
    live, gaps, sizes = np.empty(size, np.int64), np.empty((TILE, most_gaps), np.int64), np.empty(TILE, np.int64)
    gappy, correlated = TILE if most_gaps else 0, factors.shape[2] > 1
    block, volumes = np.empty((most_gaps, 1 + most_gaps * correlated)), aligned(1, TILE, columns)
    for job in range(thread, len(jobs), threads):
        base = jobs[job, 2]
        for start in range(jobs[job, 0], jobs[job, 1], TILE):
            count = min(TILE, jobs[job, 1] - start)
            _copy_tile(columns, start, count, tile)
            _copy_tile(extras, start, count, side)
            for i in range(count, TILE):
                side[WEIGHT, i] = 0.0

            if gappy:
                list_gaps(tile, gaps, sizes)
            _copy_tile(side[BACKGROUND:], 0, TILE, work[TOP:])
            for k in range(base, base + size):
                for i in range(gappy):
                    volumes[0, i] = fill_row(tile, i, gaps[i, : sizes[i]], means[k], precisions[k], block)
                for at in range(0, TILE, WIDTH):
                    value = squared_distance(tile, at, means, factors, k, centred) * -0.5 + offsets[k]
                    value = value + load(volumes, (0, at))
                    store(joint, (k - base, at), value)
                    store(work, (TOP, at), maximum(value, load(work, (TOP, at))))

            alive = normalise(joint, side, work, live, likelihoods, job)
            if len(densities):
                for i in range(count):
                    densities[start + i] = work[DENSITY, i]
            for s in range(alive):
                k = live[s]
                if len(shares):
                    for i in range(count):
                        shares[k, start + i] = joint[k, i] * work[INVERSE, i]
                weigh(joint, side, work, counts, job, k)
                for i in range(gappy if first.shape[2] else 0):
                    if sizes[i] and work[MASS, i] > _FAINT * side[WEIGHT, i]:
                        fill_row(tile, i, gaps[i, : sizes[i]], means[base + k], precisions[base + k], block)
                        add_doubt(gaps[i, : sizes[i]], block, work[MASS, i], correlated, second[job, k])
                    elif sizes[i]:
                        work[MASS, i] = 0.0
                add_moments(tile, means, base + k, work, spread, first, second, job, k)
        mirror(second, job)


@jit.inlined
def normalise(joint: ndarray, side: ndarray, work: ndarray, live: ndarray, likelihoods: ndarray, job: int) -> int:
    """From joint log-densities and their top to the rest of `work`. Lists the components that matter in `live`."""
    alive = 0
    for k in range(len(joint)):
        gap = load(joint, (k, 0)) - load(work, (TOP, 0))
        for at in range(WIDTH, TILE, WIDTH):
            gap = maximum(load(joint, (k, at)) - load(work, (TOP, at)), gap)
        if largest(gap) > NEGLIGIBLE:
            live[alive] = k
            alive += 1

    whole = likeliest = zeros(joint)
    for at in range(0, TILE, WIDTH):
        best = load(work, (TOP, at))
        norm = exp(load(side, (BACKGROUND, at)) - best)
        for s in range(alive):
            value = exp(load(joint, (live[s], at)) - best)
            store(joint, (live[s], at), value)
            norm = norm + value
        value = best + log(norm)
        store(work, (INVERSE, at), divide(1.0, norm))
        store(work, (DENSITY, at), value)
        whole = whole + value * load(side, (WEIGHT, at))
        likeliest = likeliest + best * load(side, (WEIGHT, at))
    likelihoods[job, 0] += total(whole)
    likelihoods[job, 1] += total(likeliest)
    return alive


@jit.inlined
def weigh(joint: ndarray, side: ndarray, work: ndarray, counts: ndarray, job: int, k: int) -> None:
    """Put component k's share of each row's weight into `work`, and count it."""
    plain = inflated = zeros(joint)
    for at in range(0, TILE, WIDTH):
        value = load(joint, (k, at)) * load(work, (INVERSE, at)) * load(side, (WEIGHT, at))
        store(work, (MASS, at), value)
        plain = plain + value
        inflated = inflated + value * load(side, (INFLATION, at))
    counts[job, k, 0] += total(plain)
    counts[job, k, 1] += total(inflated)


@jit.inlined
def add_moments(
    tile: ndarray, means: ndarray, own: int, work: ndarray, spread: ndarray,
    first: ndarray, second: ndarray, job: int, k: int,
) -> None:  # fmt: skip
    """The tile's moments about `means[own]`, in the lower triangle. `spread` is scratch."""
    for a in range(first.shape[2]):
        linear = square = zeros(tile)
        for at in range(0, TILE, WIDTH):
            y = load(tile, (a, at)) - means[own, a]
            value = y * load(work, (MASS, at))
            store(spread, (a, at), value)
            linear = linear + value
            square = square + value * y
        first[job, k, a] += total(linear)
        second[job, k, a, min(a, second.shape[3] - 1)] += total(square)
        if second.shape[3] > 1:
            y0 = load(tile, (a, 0)) - means[own, a]
            y1 = load(tile, (a, WIDTH)) - means[own, a]
            y2 = load(tile, (a, 2 * WIDTH)) - means[own, a]
            y3 = load(tile, (a, 3 * WIDTH)) - means[own, a]
            for b in range(a):
                value = y0 * load(spread, (b, 0)) + y1 * load(spread, (b, WIDTH))
                value = value + y2 * load(spread, (b, 2 * WIDTH)) + y3 * load(spread, (b, 3 * WIDTH))
                second[job, k, a, b] += total(value)


@jit.inlined
def mirror(second: ndarray, job: int) -> None:
    for k in range(second.shape[1] if second.shape[3] > 1 else 0):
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
