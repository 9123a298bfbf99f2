"""A mixture as a torch distribution."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.distributions import Distribution, Independent, LowRankMultivariateNormal, MultivariateNormal, Normal

from ..data.arrays import to_numpy
from ..em.forms import LowRank
from ..em.gaussians import Gaussians
from ..em.structures import STRUCTURES
from ..mixture.model import Model
from .estimates import Mixture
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
    if root.ndim > means.ndim:
        return MultivariateNormal(means, scale_tril=root, validate_args=False)
    return Independent(Normal(means, root, validate_args=False), 1, validate_args=False)


def to_distribution(model: Model, dtype: torch.dtype, device: torch.device | None) -> Distribution:
    def tensor(array: ndarray) -> Tensor:
        return torch.tensor(array, dtype=dtype, device=device or "cpu")

    mixture, form = model.mixture, model.mixture.form
    origin = tensor(mixture.weights @ mixture.means)
    means = map(tensor, (mixture.means, mixture.means - to_numpy(origin.double())))
    if isinstance(form, LowRank):
        loadings, noise = tensor(form.loadings(mixture.covariances)), tensor(form.noise)
        parts: list[Distribution] = [LowRankMultivariateNormal(own, loadings, noise) for own in means]
    else:
        root = tensor(roots(mixture))
        parts = [normals(own, root) for own in means]
    components, centred = parts
    return warped_distribution(Mixture(tensor(log_weights(mixture)), components, centred, origin), model.warp)
