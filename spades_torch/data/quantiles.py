"""Quantiles of weighted values."""

import torch
from torch import Tensor


def value_at(values: Tensor, mass: Tensor, below: float) -> Tensor:
    """The least of the values up to which their `mass` adds up to `below`, whatever the rounding of that sum."""
    values, order = values.sort()
    return values[torch.searchsorted(mass[order].cumsum(0), below * (1 - 1e-9))]
