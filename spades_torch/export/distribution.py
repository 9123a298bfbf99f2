"""A mixture as a torch distribution."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.distributions import (
    Categorical,
    Distribution,
    Independent,
    LowRankMultivariateNormal,
    MixtureSameFamily,
    MultivariateNormal,
    Normal,
)

from ..em.forms import LowRank
from ..em.gaussians import Gaussians
from ..em.structures import STRUCTURES
from ..mixture.model import Model
from .warped import warped_distribution


def roots(mixture: Gaussians) -> ndarray:
    """Cholesky factors, (K, d, d), or standard deviations, (K, d)."""
    return np.linalg.cholesky(mixture.matrices) if mixture.form.correlated else np.sqrt(mixture.covariances)


def plain_structure(model: Model) -> str:
    """The structure's name for libraries that know only `full`, `tied`, `diag` and `spherical`."""
    return model.structure.removeprefix("tied_") if model.structure in STRUCTURES else "full"


def log_weights(mixture: Gaussians) -> ndarray:
    return np.log(np.maximum(mixture.weights, 1e-300))


def normals(means: Tensor, root: Tensor) -> Distribution:
    """From means (..., K, d) and Cholesky factors (..., K, d, d) or widths (..., K, d)."""
    return MultivariateNormal(means, scale_tril=root) if root.ndim > means.ndim else Independent(Normal(means, root), 1)


def to_distribution(model: Model, dtype: torch.dtype, device: torch.device | None) -> Distribution:
    return warped_distribution(_gaussians(model.mixture, dtype, device), model.warp)


def _gaussians(mixture: Gaussians, dtype: torch.dtype, device: torch.device | None) -> MixtureSameFamily:
    if isinstance(form := mixture.form, LowRank):
        arrays = log_weights(mixture), mixture.means, form.loadings(mixture.covariances), form.noise
        logits, means, loadings, noise = (torch.tensor(part, dtype=dtype, device=device or "cpu") for part in arrays)
        return MixtureSameFamily(Categorical(logits=logits), LowRankMultivariateNormal(means, loadings, noise))
    parts = log_weights(mixture), mixture.means, roots(mixture)
    logits, means, root = (torch.tensor(part, dtype=dtype, device=device or "cpu") for part in parts)
    return MixtureSameFamily(Categorical(logits=logits), normals(means, root))
