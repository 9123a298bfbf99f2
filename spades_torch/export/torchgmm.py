"""Seed torchgmm's EM."""

from typing import Any

import torch

from ..extras import require
from ..mixture.model import Model
from .distribution import plain_structure


def to_torchgmm(model: Model, dtype: torch.dtype, **options: Any) -> Any:
    """It takes starting means only, so components that differ only in width are lost."""
    mixture = model.mixture
    defaults = {
        "covariance_type": plain_structure(model),
        "covariance_regularization": 1e-6 * float(mixture.variances.min()),  # absolute, so scaled to the data
    }
    means = torch.tensor(mixture.means, dtype=dtype, device="cpu")
    return require("torchgmm.bayes", "torchgmm").GaussianMixture(
        len(mixture), init_means=means, **{**defaults, **options}
    )
