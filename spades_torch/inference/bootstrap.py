"""How much of a fit would come back in another sample.

Drawing rows with replacement makes copies, which a search would take for evidence. So each run keeps a random half of
the rows at twice their weight. Estimates then vary about the fit as the fit does about the truth.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy import ndarray
from scipy import stats
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from ..clusters.labelling import voted
from ..compiled.blas import one_blas_thread
from ..data.arrays import to_numpy
from ..em.gaussians import Gaussians
from ..em.rows import Rows
from ..em.structures import BLENDED
from ..fitting.settings import Settings
from ..mixture.model import Model
from .runs import BlendedRuns, Runs

if TYPE_CHECKING:
    import pandas as pd

_LABELLED_ROWS = 4000  # on which clusters are compared; a Jaccard index is then good to about 0.02


@dataclass(frozen=True, eq=False)
class Bootstrap:
    n_components: "pd.Series"  # the share of runs for each number
    n_clusters: "pd.Series"
    weights: ndarray  # 95% intervals, (K, 2)
    means: ndarray  # (K, d, 2)
    stability: ndarray  # (n_clusters,): each cluster's mean Jaccard index with its best match in a run


def resample(
    model: Model,
    settings: Settings,
    batches: Iterable[tuple[Tensor, Tensor]],
    count: int,
    report: Callable[[str], None],
) -> Bootstrap:
    rng = np.random.default_rng(settings.seed)
    with one_blas_thread():
        runs = (BlendedRuns if model.structure == BLENDED else Runs)(model, settings, batches)
        frame, stride = runs.frame, max(1, len(runs.problem.rows) // _LABELLED_ROWS)
        compared, clusters = runs.problem.rows.every(stride), runs.clusters[::stride]
        reference = runs.start.mixture
        centre = frame.restore(reference, runs.start.structure).means
        sizes, weights, means, stability = [], [], [], []
        for number in range(count):
            report(f"run {number + 1} of {count}")
            fit, tree = runs.next(rng)
            sizes.append((len(fit), tree.n_clusters))
            shares = _matched(reference, fit.mixture)
            weights.append((shares > 0) @ fit.mixture.weights)
            means.append(np.abs(shares) @ frame.restore(fit.mixture, fit.structure).means - centre)
            found = voted(compared, fit.mixture, tree).max(0).indices
            stability.append(_jaccard(compared, clusters, found, model.lineage.issued))
    # On this scale a share's spread does not depend on its size, and an interval cannot leave [0, 1].
    angles = _interval(_angle(model.mixture.weights), _angle(np.array(weights)) - _angle(reference.weights))
    return Bootstrap(
        _frequencies([k for k, _ in sizes], "n_components"),
        _frequencies([clusters for _, clusters in sizes], "n_clusters"),
        np.sin(angles.clip(0, np.pi / 2)) ** 2,
        _interval(model.mixture.means, np.array(means)),
        np.mean(stability, 0),
    )


def _matched(reference: Gaussians, found: Gaussians) -> ndarray:
    """Each found component's share in each reference one, (K, found).

    The parts of a split are put together again. A component that a merge has taken gets the survivor with a share of
    −1: it has that one's mean, and no weight.
    """
    sums = reference.variances[:, None] + found.variances
    products = reference.variances[:, None] * found.variances
    gaps = ((reference.means[:, None] - found.means) ** 2 / sums + np.log(sums**2 / products)).sum(2)
    owners = gaps.argmin(0)
    own, theirs = linear_sum_assignment(gaps)
    owners[theirs] = own
    shares = np.eye(len(reference))[owners].T * found.weights
    lost = np.flatnonzero(~shares.any(1))
    shares[lost, gaps[lost].argmin(1)] = -1
    return shares / np.abs(shares).sum(1, keepdims=True)


def _jaccard(rows: Rows, before: Tensor, after: Tensor, count: int) -> ndarray:
    width = int(after.max()) + 1
    cells = torch.add(after, before, alpha=width)
    shared = to_numpy(rows.weights.new_zeros(count * width).index_add_(0, cells, rows.weights)).reshape(count, width)
    return (shared / np.maximum(shared.sum(1, keepdims=True) + shared.sum(0) - shared, 1e-300)).max(1)


def _angle(shares: ndarray) -> ndarray:
    return np.arcsin(np.sqrt(shares.clip(0, 1)))


def _interval(estimate: ndarray, deviations: ndarray) -> ndarray:
    """From the runs' spread, which a hundred runs tell far better than they tell their outer percentiles."""
    reach = stats.t.ppf(0.975, len(deviations)) * np.sqrt(np.mean(deviations**2, 0))
    return np.stack([estimate - reach, estimate + reach], -1)


def _frequencies(numbers: list[int], name: str) -> "pd.Series":
    import pandas as pd

    return pd.Series(numbers, name=name).value_counts(normalize=True).sort_index().rename("share")
