"""Seed pomegranate's EM."""

from typing import Any

import torch

from ..extras import require
from ..mixture.model import Model
from .hazards import warn_of_hazards
from .warped import refuse_a_warp


def to_pomegranate(model: Model, dtype: torch.dtype, **options: Any) -> Any:
    """Its `covs` are variances, and spherical covariances go as `diag` because its own `sphere` cannot be fitted."""
    refuse_a_warp(model, "pomegranate")
    mixture, receiver = model.mixture, require("pomegranate.gmm", "pomegranate").GeneralMixtureModel
    from .pomegranate_normal import Normal

    warn_of_hazards(model, "pomegranate", dtype)
    kind = "full" if mixture.form.correlated else "diag"
    weights, means, covariances = (
        torch.tensor(part.copy(), dtype=dtype, device="cpu")
        for part in (mixture.weights, mixture.means, mixture.matrices if kind == "full" else mixture.variances)
    )
    components = [Normal(mean.clone(), cov.clone(), covariance_type=kind) for mean, cov in zip(means, covariances)]
    return receiver(components, priors=weights, **options).to(dtype)  # or its sums stay float32
