"""Quantiles of weighted values."""

import torch
from torch import Tensor

from ..compiled import jit


def in_order(values: Tensor) -> tuple[Tensor, Tensor]:
    """The values sorted along the last axis, and their order. On the CPU, NumPy sorts several times faster."""
    order = torch.from_numpy(values.numpy().argsort()) if jit.has_kernels(values) else values.argsort()
    return values.gather(-1, order), order


def value_at(values: Tensor, mass: Tensor, below: Tensor) -> Tensor:
    """Along the last axis, the least of the values up to which their `mass` adds up to `below`."""
    values, order = in_order(values)
    sought = below[..., None] * (1 - 1e-9)  # so that rounding cannot decide a tie
    place = torch.searchsorted(mass.gather(-1, order).cumsum(-1), sought)
    return values.gather(-1, place.clamp(max=values.shape[-1] - 1))[..., 0]
