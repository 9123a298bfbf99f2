"""Keep a covariance from giving its rows away.

The scatter of fewer rows than columns spans just those rows, so that some columns of a row would give the others. Such
a covariance keeps only its leading directions. The rest are averaged, which costs little: they were mostly chance.
"""

import numpy as np
from numpy import ndarray

from .forms import DENSE
from .gaussians import Gaussians


def safe_ranks(rows: ndarray, d: int) -> ndarray:
    """How many directions the scatter of so many distinct rows may show. That of three shows none."""
    rows = np.round(rows).astype(np.int64)
    return np.where(rows > d + 1, d, np.maximum(rows // 2 - 1, 0))


def concealed(mixture: Gaussians, rows: float) -> Gaussians:
    """For a mixture of so many distinct rows. Only dense matrices change, and they keep their variances."""
    counts = np.array([rows - len(mixture) + 1]) if mixture.tied else rows * mixture.normalised().weights
    ranks = safe_ranks(counts, mixture.dim)
    if mixture.form is not DENSE or not len(few := np.flatnonzero(ranks < mixture.dim)):
        return mixture
    matrices = np.array(mixture.distinct_covariances)
    for k in few:
        widths = np.sqrt(matrices[k].diagonal())
        values, axes = np.linalg.eigh(DENSE.rescaled(matrices[k], 1 / widths))
        rest = mixture.dim - ranks[k]
        loadings = axes[:, rest:] * np.sqrt(values[rest:] - values[:rest].mean()) * widths[:, None]
        common = loadings @ loadings.T
        np.fill_diagonal(common, matrices[k].diagonal())
        matrices[k] = DENSE.steadied(common)
    return Gaussians.of_distinct(mixture.weights, mixture.means, matrices, DENSE)
