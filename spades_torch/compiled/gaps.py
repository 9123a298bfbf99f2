"""A Gaussian's view of rows with missing values, for the E-step's kernel.

Take a centred row y with 0 in its missing columns M, and the precision matrix P. The missing values have the mean
−P_MM⁻¹ (P y)_M and the covariance P_MM⁻¹. The density of the observed ones is that of the row filled with this mean,
times √det(2π P_MM⁻¹). So a row costs d |M| + |M|³ more than a complete one, whatever its pattern.
"""

import math

from numpy import ndarray

from .gaussian import TILE
from .jit import inlined

_LOG_2PI = math.log(2 * math.pi)


@inlined
def list_gaps(tile: ndarray, places: ndarray, sizes: ndarray) -> None:
    """Each row's missing columns, (TILE, most), and their number, (TILE,)."""
    for i in range(TILE):
        sizes[i] = 0
        for a in range(len(tile)):
            if math.isnan(tile[a, i]):
                places[i, sizes[i]] = a
                sizes[i] += 1


@inlined
def fill_row(tile: ndarray, i: int, gaps: ndarray, mean: ndarray, precision: ndarray, block: ndarray) -> float:
    """Write row i's conditional mean into its `gaps`, and P_MM⁻¹ into `block`. Returns log det(2π P_MM⁻¹) / 2.

    Without correlations, `precision` and the result in `block` are one column, the diagonal.
    """
    m, log_volume = len(gaps), len(gaps) * _LOG_2PI
    for a in gaps:
        tile[a, i] = mean[a]
    if precision.shape[1] == 1:
        for s in range(m):
            block[s, 0] = 1 / precision[gaps[s], 0]
            log_volume += math.log(block[s, 0])
        return log_volume / 2
    for s in range(m):
        pull = 0.0
        for b in range(len(tile)):
            pull += precision[gaps[s], b] * (tile[b, i] - mean[b])
        for t in range(m):
            block[s, t] = precision[gaps[s], gaps[t]]
        block[s, m] = pull
    for s in range(m):  # Gauss and Jordan's elimination, in place
        variance, block[s, s] = 1 / block[s, s], 1.0
        log_volume += math.log(variance)
        for t in range(m + 1):
            block[s, t] *= variance
        for u in range(m):
            if u != s:
                factor, block[u, s] = block[u, s], 0.0
                for t in range(m + 1):
                    block[u, t] -= factor * block[s, t]
    for s in range(m):
        tile[gaps[s], i] -= block[s, m]
    return log_volume / 2


@inlined
def add_doubt(gaps: ndarray, block: ndarray, mass: float, correlated: bool, second: ndarray) -> None:
    """Add `mass` times the conditional covariance to the lower triangle of `second`, or to its one column."""
    whole = second.shape[1] > 1
    for s in range(len(gaps)):
        for t in range(0 if correlated and whole else s, s + 1):
            second[gaps[s], gaps[t] * whole] += mass * block[s, t * correlated]
