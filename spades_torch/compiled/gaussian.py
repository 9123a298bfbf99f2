"""The pieces of a Gaussian density that the statistics pass and the E-step share.

A Gaussian is given by its mean and its whitening factor W, with ‖W (x − mean)‖² the Mahalanobis distance.
W is the inverse Cholesky factor, (d, d), or the inverse standard deviations as a column, (d, 1).
"""

from typing import Any

import numpy as np
from numpy import ndarray

from .jit import inlined, kernel
from .lanes import WIDTH, load, store, zeros

TILE = 4 * WIDTH  # rows that a kernel holds in the first-level cache at a time
WIDEST_DENSE = 48  # above this many columns, dense covariances are faster through BLAS


@inlined
def squared_distance(tile: ndarray, at: int, means: ndarray, whitening: ndarray, k: int, centred: ndarray) -> Any:
    """Mahalanobis distances² from Gaussian k to WIDTH rows of a (d, TILE) tile. `centred` is (d, WIDTH) scratch."""
    distance = zeros(tile)
    if whitening.shape[2] == 1:
        for a in range(tile.shape[0]):
            y = (load(tile, (a, at)) - means[k, a]) * whitening[k, a, 0]
            distance = distance + y * y
    else:
        for a in range(tile.shape[0]):
            y = load(tile, (a, at)) - means[k, a]
            store(centred, (a, 0), y)
            y = y * whitening[k, a, a]
            for b in range(a):
                y = y + load(centred, (b, 0)) * whitening[k, a, b]
            distance = distance + y * y
    return distance


@kernel
def aligned(rows: int, columns: int, like: ndarray) -> ndarray:
    """A zeroed scratch array that starts on a cache line, so that no vector load straddles two."""
    memory = np.zeros(rows * columns + 16, like.dtype)
    skip = -np.int64(memory.ctypes.data) % 64 // memory.itemsize
    return memory[skip : skip + rows * columns].reshape(rows, columns)


@kernel
def inverse_cholesky(covariances: ndarray) -> ndarray:
    """Whitening factors of (K, d, d) covariances. NaN marks those that are not positive definite."""
    count, d = covariances.shape[:2]
    inverse, factor = np.zeros((count, d, d)), np.empty((d, d))
    for k in range(count):
        for a in range(d):
            for b in range(a + 1):
                rest = covariances[k, a, b]
                for c in range(b):
                    rest -= factor[a, c] * factor[b, c]
                factor[a, b] = rest / factor[b, b] if b < a else np.sqrt(rest)
            if not factor[a, a] > 0:
                inverse[k, 0, 0] = np.nan
                break
            inverse[k, a, a] = 1.0
            for c in range(a):
                for b in range(c + 1):
                    inverse[k, a, b] -= factor[a, c] * inverse[k, c, b]
            for b in range(a + 1):
                inverse[k, a, b] /= factor[a, a]
    return inverse
