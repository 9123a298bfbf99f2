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
from ..compiled.expectation import NEGLIGIBLE, expect_tiles
from ..data.arrays import to_numpy
from ..dictionaries.base import block_rows
from .forms import MAX_DENSE_VALUES, Estimable, Form
from .gaussians import Gaussians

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
        wanted: the form of the second moments to gather, or None for no moments.
        log_density: filled in if given, (n,).
        responsibilities: zeros that are filled in if given, (size, n).
    """
    d, count = len(columns), len(jobs)
    height, width = (d, wanted.width(d)) if wanted else (0, 1)
    if count * size * height * width > MAX_DENSE_VALUES:
        raise ValueError(
            f"{count * size} covariance matrices of {d} columns are over the 2 GB limit. "
            "Use covariance_type='diag', fewer columns, or a lower max_components."
        )
    offsets = np.log(np.maximum(mixture.weights, 1e-300)) + mixture.log_peaks
    sums = Sums(
        np.zeros((count, 2)),
        np.zeros((count, size, 2)),
        np.zeros((count, size, height)),
        np.zeros((count, size, height, width)),
    )
    factors, means = mixture.factors, np.require(mixture.means, np.float64, ["C", "W"])
    if not (jit.has_kernels(columns) and mixture.form.has_kernel(d) and (wanted is None or wanted.has_kernel(d))):
        _expect_torch(columns, extras, jobs, offsets, means, factors, mixture.form, sums, log_density, responsibilities)
        return sums
    if len(factors) < len(means):
        factors = factors.repeat(len(means), 0)
    densities = np.empty(0) if log_density is None else log_density.numpy()
    shares = np.empty((0, 0)) if responsibilities is None else responsibilities.numpy()
    work = int((jobs[:, 1] - jobs[:, 0]).sum()) * (size * (factors[0].size + 8) + 2 * sums.second[0, 0].size + 60)
    arrays = (columns.numpy(), extras.numpy(), jobs, offsets, means, factors, *sums, densities, shares)
    jit.share(expect_tiles, work if count > 1 else 0, *arrays)
    return sums


def _expect_torch(
    columns: Tensor, extras: Tensor, jobs: ndarray, offsets: ndarray, means: ndarray, factors: ndarray,
    form: Form, sums: Sums, log_density: Tensor | None, responsibilities: Tensor | None,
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
            joint = all_offsets[own, None] - 0.5 * _distances(x, centres, white, form)
            top = torch.maximum(joint.amax(0), background)
            density = torch.logaddexp(joint.logsumexp(0), background)
            shares = (joint - density).clamp(min=NEGLIGIBLE).exp() * (joint - density > NEGLIGIBLE)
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


def _distances(x: Tensor, centres: Tensor, white: Tensor, form: Form) -> Tensor:
    """Mahalanobis distances², (c, n), of columns x, (d, n), from centres, (c, d, 1)."""
    if len(white) == 1 and form.correlated:  # tied: whiten the rows once, not once for each component
        gaps = form.whiten(white[0], x - centres[0]) - form.whiten(white[0], centres - centres[0])
        return gaps.square_().sum(1)
    return form.whiten(white, x - centres).square_().sum(1)
