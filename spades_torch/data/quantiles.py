"""Quantiles of weighted values, and stand-ins for what CUDA refuses under `use_deterministic_algorithms`."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..compiled import jit


def in_order(values: Tensor) -> tuple[Tensor, Tensor]:
    """The values sorted along the last axis, and their order. On the CPU, NumPy sorts several times faster."""
    order = torch.from_numpy(values.numpy().argsort()) if jit.has_kernels(values) else values.argsort()
    return values.gather(-1, order), order


def running_sum(values: Tensor, dim: int = -1) -> Tensor:
    if jit.has_kernels(values) or not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(dim)
    values, step = values.movedim(dim, -1), 1
    while step < values.shape[-1]:
        values, step = values + pad(values[..., :-step], (step, 0)), 2 * step
    return values.movedim(-1, dim).contiguous()


def kth_least(values: Tensor, k: int) -> Tensor:
    """Counted from 1."""
    if not jit.has_kernels(values):
        return values.sort().values[k - 1]
    return torch.tensor(np.partition(values.numpy(), k - 1)[k - 1], device="cpu")  # kthvalue crawls on sorted values


def value_at(values: Tensor, mass: Tensor, below: Tensor) -> Tensor:
    """Along the last axis, the least of the values up to which their `mass` adds up to `below`."""
    values, order = in_order(values)
    sought = below[..., None] * (1 - 1e-9)  # so that rounding cannot decide a tie
    place = torch.searchsorted(running_sum(mass.gather(-1, order)), sought)
    return values.gather(-1, place.clamp(max=values.shape[-1] - 1))[..., 0]
