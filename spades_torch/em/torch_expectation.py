"""The E-step in torch, for accelerators and for covariances that no kernel reads.

Both ways leave their sums on the device, flat, so that the caller waits for it only once.
"""

from typing import NamedTuple

import torch
from numpy import ndarray
from torch import Tensor

from ..compiled import jit
from ..compiled.expectation import NEGLIGIBLE
from .chunks import BLOCK_VALUES, Chunks
from .forms import Closed, Conditionals, Form, LowRank

_LEAST_ROWS = 512  # in a block of wide rows, so that BLAS has enough to work on
_BLENDED_ROWS = 2048  # a blend makes no copy of the rows for each component, so its blocks can be longer
_CACHED_VALUES = 2**18


class Work(NamedTuple):
    """The arguments of `expectation.expect`, with the components on the rows' device."""

    columns: Tensor
    extras: Tensor
    most_gaps: int
    jobs: ndarray
    size: int
    offsets: Tensor  # each component's weighted log-density at its mean
    means: Tensor
    factors: Tensor
    form: Form
    width: int  # of the second moments: d, 1, or 0 for no moments
    log_density: Tensor | None
    responsibilities: Tensor | None


def all_jobs_at_once(work: Work) -> Tensor:
    """(J, values). A fixed number of calls, whatever the number of jobs and components."""
    device, count = work.columns.device, len(work.jobs)
    components = torch.from_numpy(work.jobs[:, 2:]).to(device) + torch.arange(work.size, device=device)
    parts = []
    each = work.size * values_per_row(work.form, work.factors, len(work.columns), work.most_gaps)
    for chunks in Chunks.of(work.jobs[:, 0], work.jobs[:, 1], device, BLOCK_VALUES // each).blocks(each):
        own = components[chunks.spans]
        extras = chunks.take(work.extras)
        gaps = chunks.take(work.columns)[:, None] - work.means[own, :, None]
        factors = work.factors if len(work.factors) == 1 else work.factors[own]
        offsets, expected = work.offsets[own, None], None
        if work.most_gaps:
            expected = conditionals(work.form, factors, gaps, work.most_gaps)
            gaps, offsets = expected.gaps, offsets + expected.log_volumes
        joint = torch.sub(offsets, work.form.whiten(factors, gaps).square_().sum(2), alpha=0.5)
        densities, shares = _posterior(joint, extras[:, 2:])
        if work.log_density is not None:
            work.log_density[chunks.rows] = densities[:, 0]
        if work.responsibilities is not None:
            work.responsibilities[:, chunks.rows] = shares.transpose(0, 1)
        weights = extras[:, :1] * chunks.real[:, None]
        mass = shares * weights
        sums = [(densities * weights).sum(2), torch.stack([mass.sum(2), (mass * extras[:, 1:2]).sum(2)], 2)]
        if work.width:
            weighted = gaps * mass[:, :, None]
            sums += [weighted.sum(3), weighted @ gaps.mT if work.width > 1 else (weighted * gaps).sum(3)]
            if expected:
                sums[-1] += _doubt(expected, mass, work.width > 1)
        parts.append(chunks.total(torch.cat([part.flatten(1) for part in sums], 1), count))
    return sum(parts[1:], parts[0])


def job_by_job(work: Work) -> Tensor:
    """(J, values). For wide and complete rows, whose few large products cost far more than the calls."""
    d, on_host = len(work.columns), jit.has_kernels(work.columns)
    step = max(_LEAST_ROWS, (_CACHED_VALUES if on_host else BLOCK_VALUES) // (work.size * d))
    step = step if isinstance(work.form, Closed) else max(step, _BLENDED_ROWS)
    results = []
    for begin, end, base in work.jobs.tolist():
        own = slice(base, base + work.size)
        centres, factors = work.means[own, :, None], work.factors if len(work.factors) == 1 else work.factors[own]
        height = d if work.width else 0
        shapes = (2,), (work.size, 2), (work.size, height), (work.size, height, work.width)
        likelihoods, counts, first, second = sums = [work.columns.new_zeros(shape) for shape in shapes]
        for start in range(begin, end, step):
            rows = slice(start, min(start + step, end))
            x, (weight, inflation, background) = work.columns[:, rows], work.extras[:, rows]
            joint = work.offsets[own, None] - 0.5 * work.form.distances(x, centres, factors)
            densities, shares = _posterior(joint, background[None])
            if work.log_density is not None:
                work.log_density[rows] = densities[0]
            if work.responsibilities is not None:
                work.responsibilities[:, rows] = shares
            mass = shares * weight
            likelihoods += densities @ weight
            counts += torch.stack([mass.sum(1), mass @ inflation], 1)
            if work.width == 1:
                linear, squares = mass @ x.T, mass @ x.T.square()
                first += (gaps := linear - mass.sum(1, keepdim=True) * centres[..., 0])
                second += (squares - (linear + gaps) * centres[..., 0])[..., None]
            for k in range(work.size if work.width > 1 else 0):
                held = mass[k].nonzero()[:, 0] if on_host else slice(None)  # to ask a device would stall it
                y, r = x[:, held] - centres[k], mass[k, held]
                first[k] += y @ r
                second[k] += (y * r) @ y.T
        results.append(torch.cat([part.flatten() for part in sums]))
    return torch.stack(results)


def conditionals(form: Form, factors: Tensor, gaps: Tensor, most: int) -> Conditionals:
    """For rows less the means of c components, (..., c, d, n), with NaN in at most `most` columns."""
    assert isinstance(form, Closed)
    missing = gaps[..., :1, :, :].isnan()
    return form.conditionals(factors, gaps.masked_fill(missing, 0), missing, most)


def values_per_row(form: Form, factors: Tensor, d: int, most_gaps: int) -> int:
    """In the largest temporary tensor, for one component."""
    block = factors.shape[-1] if isinstance(form, LowRank) else most_gaps * form.correlated
    return d + block**2 * (most_gaps > 0)


def _doubt(expected: Conditionals, mass: Tensor, whole: bool) -> Tensor:
    """What the conditional covariances add to the second moments."""
    if whole and expected.summed:
        return expected.summed(mass)
    variances = (expected.variances() * mass[..., None, :]).sum(-1)
    return variances.diag_embed() if whole else variances


def _posterior(joint: Tensor, background: Tensor) -> tuple[Tensor, Tensor]:
    """From joint log-densities, (..., c, n): the log-density and its largest term, (..., 2, n), and the shares."""
    top = torch.maximum(joint.amax(-2, keepdim=True), background)
    gaps = joint - top
    terms = gaps.clamp(min=NEGLIGIBLE).exp_().mul_(gaps > NEGLIGIBLE)
    total = terms.sum(-2, keepdim=True) + (background - top).clamp_(min=2 * NEGLIGIBLE).exp_()
    return torch.cat([top + total.log(), top], -2), terms.div_(total)
