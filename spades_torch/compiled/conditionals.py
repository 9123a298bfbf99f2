"""A Gaussian's view of rows with gaps, WIDTH rows at a time.

Take a row y, centred, scaled to unit variances and with 0 in its missing columns M, and the precision matrix P. With
g = (P y)_M and z = P_MM⁻¹ g, the gaps have mean −z and covariance P_MM⁻¹. The observed part has the squared distance
yᵀP y − gᵀz, and the log-determinant of the whole plus that of P_MM. So a row costs d² + |M|³ whatever its pattern.
Each lane gathers its own P_MM, padded with the identity to the size of its neighbours', and all are factored together.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from .gaussian import TILE, aligned
from .jit import inlined, kernel
from .lanes import WIDTH, divide, gather, load, log, maximum, store, zeros


class Gappy(NamedTuple):
    """A tile of rows, sorted by their number of gaps, and scratch for one component."""

    order: ndarray  # (TILE,): where each row stood
    sizes: ndarray  # (TILE,): its number of gaps
    values: ndarray  # (d, TILE), with 0 in the gaps
    present: ndarray  # (d, TILE): 1, or 0 in a gap
    cells: ndarray  # (m, TILE): each gap's place in `products`; for padding, a place in its last row
    pairs: ndarray  # (m (m + 1) / 2, TILE): each pair's place in a flat P that is followed by 0 and 1
    scaled: ndarray  # (d, WIDTH): y
    products: ndarray  # (d + 1, WIDTH): P y, and zeros
    block: ndarray  # (m (m + 1) / 2, WIDTH): P_MM = L D Lᵀ, with 1 / D on the diagonal
    solved: ndarray  # (2 m, WIDTH): L⁻¹ g, and scratch


@kernel
def new_tile(columns: ndarray, most: int) -> Gappy:
    """For rows with at most so many gaps."""
    d, entries = len(columns), most * (most + 1) // 2
    return Gappy(
        np.zeros(TILE, np.int64),
        np.zeros(TILE, np.int64),
        aligned(d, TILE, columns),
        aligned(d, TILE, columns),
        np.zeros((most, TILE), np.int32),
        np.zeros((entries, TILE), np.int32),
        aligned(d, WIDTH, columns),
        aligned(d + 1, WIDTH, columns),
        aligned(entries, WIDTH, columns),
        aligned(2 * most, WIDTH, columns),
    )


@kernel
def read_tile(columns: ndarray, start: int, count: int, tile: Gappy) -> None:
    """A short tile is padded with its last row. Their `order` is `count` or more."""
    d, found, firsts = len(columns), np.zeros(TILE, np.int64), np.zeros(len(columns) + 2, np.int64)
    for a in range(d):
        for i in range(count):
            found[i] += np.isnan(columns[a, start + i])
    for i in range(TILE):  # a counting sort, so that few lanes need padding
        found[i] = found[min(i, count - 1)]
        firsts[found[i] + 1] += 1
    for size in range(d):
        firsts[size + 1] += firsts[size]
    for i in range(TILE):
        tile.order[firsts[found[i]]], tile.sizes[firsts[found[i]]] = i, found[i]
        firsts[found[i]] += 1

    for i in range(TILE):
        found[i] = start + min(tile.order[i], count - 1)
    for a in range(d):
        for i in range(TILE):
            value = columns[a, found[i]]
            tile.values[a, i], tile.present[a, i] = (0.0, 0.0) if np.isnan(value) else (value, 1.0)
    if len(tile.cells):
        _index_gaps(tile, np.empty(d + 1, np.int32))


@inlined
def _index_gaps(tile: Gappy, missing: ndarray) -> None:
    d = len(tile.values)
    for i in range(TILE):
        size = 0
        for a in range(d if tile.sizes[i] else 0):
            missing[size] = a
            size += tile.present[a, i] == 0
        for s in range(tile.sizes[i | (WIDTH - 1)]):
            tile.cells[s, i] = (missing[s] if s < size else d) * WIDTH + i % WIDTH
            for t in range(s + 1):
                tile.pairs[entry(s, t), i] = missing[s] * d + missing[t] if s < size else d * d + (s == t)


@inlined
def entry(s: int, t: int) -> int:
    """The place of (s, t) in a packed lower triangle."""
    return s * (s + 1) // 2 + t


@inlined
def diagonal_misfit(tile: Gappy, at: int, means: ndarray, widths: ndarray, logs: ndarray, k: int) -> Any:
    """`misfit` without correlations. `logs` are the logarithms of 2π times the variances."""
    misfit = zeros(tile.values)
    for a in range(len(tile.values)):
        y = (load(tile.values, (a, at)) - means[k, a]) * (1 / widths[k, a])
        misfit = misfit + (y * y + logs[k, a]) * load(tile.present, (a, at))
    return misfit


@inlined
def misfit(tile: Gappy, at: int, means: ndarray, widths: ndarray, logs: ndarray, precisions: ndarray, k: int) -> Any:
    """−2 log-density of the observed values, less the log-determinant of the correlations. Factors P_MM on the way."""
    d, found = len(tile.values), zeros(tile.values)
    for a in range(d):
        present = load(tile.present, (a, at))
        store(tile.scaled, (a, 0), (load(tile.values, (a, at)) - means[k, a]) * (1 / widths[k, a]) * present)
        found = found + present * logs[k, a]
    for a in range(d):
        product = zeros(tile.values)
        for b in range(d):
            product = product + load(tile.scaled, (b, 0)) * precisions[k, a * d + b]
        store(tile.products, (a, 0), product)
        found = found + product * load(tile.scaled, (a, 0))

    size, spare = tile.sizes[at + WIDTH - 1], len(tile.cells)
    for s in range(size):
        rest = gather(tile.products, 0, tile.cells, (s, at))
        pivot = gather(precisions, k, tile.pairs, (entry(s, s), at))
        for t in range(s):
            value = gather(precisions, k, tile.pairs, (entry(s, t), at))
            for u in range(t):
                value = value - load(tile.solved, (spare + u, 0)) * load(tile.block, (entry(t, u), 0))
            store(tile.solved, (spare + t, 0), value)
            lower = value * load(tile.block, (entry(t, t), 0))
            store(tile.block, (entry(s, t), 0), lower)
            pivot, rest = pivot - lower * value, rest - lower * load(tile.solved, (t, 0))
        pivot = maximum(pivot, 1.0)  # but for rounding it is: no conditional variance exceeds the whole one
        inverse = divide(1.0, pivot)
        store(tile.block, (entry(s, s), 0), inverse)
        store(tile.solved, (s, 0), rest)
        found = found + log(pivot) - rest * rest * inverse
    return found


@inlined
def fill(tile: Gappy, at: int, widths: ndarray, k: int, gaps: ndarray) -> None:
    """After `misfit`: write the rows less the mean into `gaps`, (d, TILE), with conditional means where they lack."""
    size = tile.sizes[at + WIDTH - 1]
    for a in range(len(gaps)):
        store(gaps, (a, at), load(tile.scaled, (a, 0)) * widths[k, a])
    for s in range(size - 1, -1, -1):
        z = load(tile.solved, (s, 0)) * load(tile.block, (entry(s, s), 0))
        for t in range(s + 1, size):
            z = z - load(tile.block, (entry(t, s), 0)) * load(tile.solved, (t, 0))
        store(tile.solved, (s, 0), z)
    for i in range(WIDTH):
        for s in range(tile.sizes[at + i]):
            a = tile.cells[s, at + i] // WIDTH
            gaps[a, at + i] = -tile.solved[s, i] * widths[k, a]


@inlined
def add_doubt(tile: Gappy, at: int, mass: ndarray, doubt: ndarray, k: int) -> None:
    """After `fill`: add `mass` times each row's P_MM⁻¹ to `doubt[k]`, which is flat as P is."""
    size, block = tile.sizes[at + WIDTH - 1], tile.block
    for s in range(size - 1, -1, -1):  # the inverse replaces the factors, column by column from the last
        for t in range(s + 1, size):
            store(tile.solved, (t, 0), load(block, (entry(t, s), 0)))
        corner = load(block, (entry(s, s), 0))
        for t in range(s + 1, size):
            value = zeros(block)
            for u in range(s + 1, size):
                value = value - load(block, (entry(max(t, u), min(t, u)), 0)) * load(tile.solved, (u, 0))
            store(block, (entry(t, s), 0), value)
            corner = corner - value * load(tile.solved, (t, 0))
        store(block, (entry(s, s), 0), corner)
    for i in range(WIDTH):
        for place in range(entry(tile.sizes[at + i], 0) if mass[at + i] else 0):
            doubt[k, np.uint32(tile.pairs[place, at + i])] += mass[at + i] * block[place, i]
