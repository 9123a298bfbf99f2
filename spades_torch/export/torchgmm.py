"""Seed torchgmm's EM."""

from typing import Any

import torch

from ..extras import require
from ..mixture.model import Model
from .distribution import plain_structure
from .hazards import offset, warn_of_hazards
from .warped import refuse_a_warp

# In widths from zero. Beyond this, its sums need float64, and those of all structures but `full` go astray even so.
_REACH = 30
_WIDEST_FULL = 100  # columns; with more, full covariances would be the greater risk


def to_torchgmm(model: Model, dtype: torch.dtype, **options: Any) -> Any:
    """It takes starting means only, so components that differ only in width are lost."""
    refuse_a_warp(model, "torchgmm")
    mixture, receiver = model.mixture, require("torchgmm.bayes", "torchgmm").GaussianMixture
    warn_of_hazards(model, "torchgmm", torch.float32)  # its starting means pass through float32 in any case

    kind, far = plain_structure(model), offset(mixture) > _REACH
    misshapen = kind == "tied" and mixture.dim == 1  # it gives those sums the wrong shape
    if misshapen or (far and mixture.dim <= _WIDEST_FULL):
        kind = "full"
    defaults = {
        "covariance_type": kind,
        "covariance_regularization": 1e-6 * float(mixture.variances.min()),  # absolute, so scaled to the data
    }
    if dtype == torch.float64 or far:
        options["trainer_params"] = {"precision": 64, **(options.get("trainer_params") or {})}
    return receiver(
        len(mixture), init_means=torch.tensor(mixture.means, dtype=dtype, device="cpu"), **defaults | options
    )
