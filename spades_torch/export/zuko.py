"""Seed zuko's trainable `GMM`."""

from typing import Any

import numpy as np
import torch

from ..data.arrays import check_choice
from ..em.forms import DENSE, DIAGONAL
from ..em.gaussians import Gaussians
from ..extras import require
from ..mixture.model import Model
from .distribution import log_weights, roots
from .hazards import warn_of_rounding
from .warped import refuse_a_warp


def to_zuko(model: Model, context: int, dtype: torch.dtype, **options: Any) -> Any:
    """Its parameters are logits, means, log(Cholesky diagonal − ε) and the strict lower triangle by rows."""
    refuse_a_warp(model, "zuko")
    warn_of_rounding(model.mixture, dtype)
    kind = options.pop("covariance_type", "full" if model.mixture.form.correlated else "diagonal")
    check_choice("covariance_type", kind, ("full", "diagonal", "spherical"))
    mixture = _constrained(model.mixture, kind, options.get("tied", False))
    root = roots(mixture)[: 1 if options.get("tied") else None, : 1 if kind == "spherical" else None]
    diagonal = root.diagonal(axis1=1, axis2=2) if mixture.form.correlated else root
    epsilon = options.pop("epsilon", 1e-6 * float(diagonal.min()))  # absolute, so scaled to the data
    if epsilon >= diagonal.min():
        raise ValueError(f"epsilon={epsilon:g} must be below the narrowest width, {diagonal.min():g}.")
    parts = [log_weights(mixture), mixture.means, np.log(diagonal - epsilon)]
    if mixture.form.correlated:
        parts.append(root[(slice(None), *np.tril_indices(mixture.dim, -1))])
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


def _constrained(mixture: Gaussians, kind: str, tied: bool) -> Gaussians:
    """The nearest mixture that has this structure."""
    mixture = mixture.in_form(DENSE if kind == "full" else DIAGONAL)
    covariances = np.tensordot(mixture.weights, mixture.covariances, 1)[None] if tied else mixture.covariances
    if kind == "spherical":
        covariances = covariances.mean(1, keepdims=True).repeat(mixture.dim, 1)
    return Gaussians.of_distinct(mixture.weights, mixture.means, covariances, mixture.form)
