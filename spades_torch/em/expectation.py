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
from ..compiled.expectation import expect_tiles
from ..compiled.gaussian import WIDEST_DENSE
from ..data.arrays import to_numpy
from .forms import MAX_DENSE_VALUES, Estimable
from .gaussians import Gaussians
from .torch_expectation import Work, all_jobs_at_once, job_by_job

NOTHING = -1e300  # the log of no density; infinity would turn differences into NaN


class Sums(NamedTuple):
    """For J jobs of c components each, with r = weight × responsibility and y = row − component's mean."""

    likelihoods: ndarray  # (J, 2): Σ weight × log-density, and the same with the likeliest component alone
    counts: ndarray  # (J, c, 2): Σ r, and Σ r × inflation
    first: ndarray  # (J, c, d): Σ r y
    second: ndarray  # (J, c, d, d): Σ r y yᵀ, or (J, c, d, 1): its diagonal


def expect(
    columns: Tensor,
    extras: Tensor,
    most_gaps: int,
    jobs: ndarray,
    size: int,
    mixture: Gaussians,
    wanted: Estimable | None,
    log_density: Tensor | None = None,
    responsibilities: Tensor | None = None,
) -> Sums:
    """Run the jobs, (J, 3): start, stop, first component.

    Args:
        columns: the rows, transposed, (d, n).
        extras: (3, n): each row's weight, inflation and background log-density.
        most_gaps: the most NaN in a row. Such a row counts with its observed values, and its moments are expected.
        wanted: the form of the second moments to gather, or None for no moments.
        log_density: filled in if given, (n,).
        responsibilities: zeros that are filled in if given, (size, n).
    """
    d, count = len(columns), len(jobs)
    if most_gaps or d <= WIDEST_DENSE:  # as matrices, blended covariances have kernels and conditionals
        mixture = mixture.closed
    height, width = (d, wanted.width(d)) if wanted else (0, 1)
    if count * size * height * width > MAX_DENSE_VALUES:
        raise ValueError(
            f"{count * size} covariance matrices of {d} columns are over the 2 GB limit. "
            "Use covariance_type='diag', fewer columns, or a lower max_components."
        )
    log_weights = np.log(np.maximum(mixture.weights, 1e-300))
    offsets = log_weights + mixture.log_peaks
    sums = Sums(
        np.zeros((count, 2)),
        np.zeros((count, size, 2)),
        np.zeros((count, size, height)),
        np.zeros((count, size, height, width)),
    )
    factors, means = mixture.factors, np.require(mixture.means, np.float64, ["C", "W"])
    narrow = mixture.form.has_kernel(d) and (wanted is None or wanted.has_kernel(d))
    if not (jit.has_kernels(columns) and (narrow or (most_gaps and isinstance(mixture.form, Estimable)))):
        on_device = (torch.from_numpy(part).to(columns.device) for part in (offsets, means, factors))
        outputs = width if wanted else 0, log_density, responsibilities
        _expect_torch(Work._make((columns, extras, most_gaps, jobs, size, *on_device, mixture.form, *outputs)), sums)
        return sums
    densities = np.empty(0) if log_density is None else log_density.numpy()
    shares = np.empty((0, 0)) if responsibilities is None else responsibilities.numpy()
    work = int((jobs[:, 1] - jobs[:, 0]).sum()) * (size * (factors[0].size + 8) + 2 * sums.second[0, 0].size + 60)
    precisions = factors if not most_gaps else factors.swapaxes(1, 2) @ factors if factors.shape[2] > 1 else factors**2
    parts = (part.repeat(len(means), 0) if len(part) < len(means) else part for part in (factors, precisions))
    arrays = columns.numpy(), extras.numpy(), jobs, most_gaps, offsets, means, *parts, *sums, densities, shares
    jit.share(expect_tiles, work * (count > 1) * (1 + most_gaps), *arrays)
    return sums


def _expect_torch(work: Work, sums: Sums) -> None:
    narrow = work.form.has_kernel(len(work.columns)) and work.width <= WIDEST_DENSE
    flat = to_numpy(all_jobs_at_once(work) if narrow or work.most_gaps else job_by_job(work))
    for part, values in zip(sums, np.split(flat, np.cumsum([part[0].size for part in sums[:-1]]), 1)):
        part[:] = values.reshape(part.shape)
