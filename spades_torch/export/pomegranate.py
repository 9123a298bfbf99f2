"""Seed pomegranate's EM."""

from typing import Any

import torch

from ..extras import require
from ..mixture.model import Model


def to_pomegranate(model: Model, dtype: torch.dtype, **options: Any) -> Any:
    """Its `covs` are variances, and spherical covariances go as `diag` because its own `sphere` cannot be fitted."""
    normal, mixture = require("pomegranate.distributions", "pomegranate").Normal, model.mixture
    kind = "full" if mixture.form.correlated else "diag"
    weights, means, covariances = (
        torch.tensor(part.copy(), dtype=dtype, device="cpu")
        for part in (mixture.weights, mixture.means, mixture.matrices if kind == "full" else mixture.variances)
    )
    components = [normal(mean.clone(), cov.clone(), covariance_type=kind) for mean, cov in zip(means, covariances)]
    return require("pomegranate.gmm", "pomegranate").GeneralMixtureModel(components, priors=weights, **options)
