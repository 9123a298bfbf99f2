"""Quantiles of weighted values."""

import torch
from torch import Tensor


def value_at(values: Tensor, mass: Tensor, below: Tensor) -> Tensor:
    """Along the last axis, the least of the values up to which their `mass` adds up to `below`."""
    values, order = values.sort()
    sought = below[..., None] * (1 - 1e-9)  # so that rounding cannot decide a tie
    place = torch.searchsorted(mass.gather(-1, order).cumsum(-1), sought)
    return values.gather(-1, place.clamp(max=values.shape[-1] - 1))[..., 0]
