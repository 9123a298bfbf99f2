"""Seed zuko's trainable `GMM`."""

from typing import Any

import numpy as np
import torch

from ..extras import require
from ..mixture.model import Model
from .distribution import log_weights, roots


def to_zuko(model: Model, context: int, dtype: torch.dtype, **options: Any) -> Any:
    """Its parameters are logits, means, log(Cholesky diagonal − ε) and the strict lower triangle by rows."""
    mixture, root = model.mixture, roots(model.mixture)
    diagonal = root.diagonal(axis1=1, axis2=2) if mixture.form.correlated else root
    epsilon = options.pop("epsilon", 1e-6 * float(diagonal.min()))  # absolute, so scaled to the data
    if epsilon >= diagonal.min():
        raise ValueError(f"epsilon={epsilon:g} must be below the narrowest width, {diagonal.min():g}.")
    parts = [log_weights(mixture), mixture.means, np.log(diagonal - epsilon)]
    if mixture.form.correlated:
        parts.append(root[(slice(None), *np.tril_indices(mixture.dim, -1))])
    kind = "full" if mixture.form.correlated else "diagonal"
    gmm = require("zuko.mixtures", "zuko").GMM
    flow = gmm(mixture.dim, context, len(mixture), covariance_type=kind, epsilon=epsilon, **options).to(dtype)
    with torch.no_grad():
        if context:
            flow.hyper[-1].weight.zero_()
            flow.hyper[-1].bias.copy_(torch.from_numpy(np.concatenate([part.ravel() for part in parts])))
        else:
            for parameter, part in zip(flow.phi, parts):
                parameter.copy_(torch.from_numpy(part))
    return flow
