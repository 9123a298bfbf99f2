"""Seed torchgmm's EM."""

from typing import Any

import torch

from ..extras import require
from ..mixture.model import Model
from .distribution import plain_structure
from .hazards import offset, warn_of_hazards
from .warped import refuse_a_warp

# But for `full`, it subtracts squared means from mean squares. Beyond these distances from zero, in widths, that
# leaves too few digits in float32 and in float64.
_SINGLE_REACH, _DOUBLE_REACH = 30, 1e5


def to_torchgmm(model: Model, dtype: torch.dtype, **options: Any) -> Any:
    """It takes starting means only, so components that differ only in width are lost."""
    refuse_a_warp(model, "torchgmm")
    mixture, receiver = model.mixture, require("torchgmm.bayes", "torchgmm").GaussianMixture
    warn_of_hazards(mixture, "torchgmm", torch.float32)  # its starting means pass through float32 in any case

    kind = plain_structure(model)
    if offset(mixture) > _DOUBLE_REACH or (kind == "tied" and mixture.dim == 1):  # whose sums it gives the wrong shape
        kind = "full"
    defaults = {
        "covariance_type": kind,
        "covariance_regularization": 1e-6 * float(mixture.variances.min()),  # absolute, so scaled to the data
    }
    if dtype == torch.float64 or offset(mixture) > _SINGLE_REACH:
        options["trainer_params"] = {"precision": 64, **(options.get("trainer_params") or {})}
    return receiver(
        len(mixture), init_means=torch.tensor(mixture.means, dtype=dtype, device="cpu"), **defaults | options
    )
