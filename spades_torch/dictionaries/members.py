"""One description for the ready-made densities of SciPy, scikit-learn, torch and plain functions."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, distributions

from ..data.arrays import as_tensor, to_numpy
from . import laws
from .base import DEVICE_VALUES
from .gaussian import GaussianFamily
from .gaussian_atoms import log_products, mixture_values

Sampler = Callable[[int, np.random.Generator], ndarray]


@dataclass(frozen=True)
class Member:
    values: Callable[[Tensor], Tensor]  # rows (n, d) to densities (n,), on the rows' device
    dim: int | None = None
    sample: Sampler | None = None  # n rows
    gaussians: tuple[Tensor, GaussianFamily] | None = None  # weights and components, if it is such a mixture
    edges: tuple[float, ...] = ()  # where a one-dimensional density jumps or has a pole
    source: Any = None  # what it describes

    def __reduce__(self) -> tuple[Any, ...]:
        return describe, (self.source,)  # its functions are local, and cannot be pickled

    def __deepcopy__(self, memo: dict[int, Any]) -> "Member":
        return self


def describe(density: Any) -> Member:
    return replace(_describe(density), source=density)


def _describe(density: Any) -> Member:
    from scipy import stats
    from sklearn.neighbors import KernelDensity
    from sklearn.utils.validation import check_is_fitted

    if getattr(density, "warp_", None):  # a fit whose Gaussians are not in the rows' units
        density = density.to_torch()
    if isinstance(law := laws.unconditional(density), distributions.Distribution):
        return _from_torch(law)
    if isinstance(density, stats.gaussian_kde):
        return _gaussians(density.weights, density.dataset.T, density.covariance)
    if hasattr(density, "score_samples"):
        check_is_fitted(density)
        if isinstance(density, KernelDensity):
            return _from_kernel_density(density)
        if hasattr(density, "means_") and hasattr(density, "covariances_"):
            return _from_mixture(density)
        return Member(_on_host(lambda x: np.exp(density.score_samples(x))), getattr(density, "n_features_in_", None))
    if hasattr(density, "pdf") and not isinstance(density, torch.nn.Module):
        return _from_scipy(density)
    if hasattr(density, "pmf"):
        raise TypeError("it is a discrete distribution, which has no density")
    if isinstance(density, torch.nn.Module):
        return Member(lambda x: getattr(density, "pdf", density)(x).reshape(len(x)).double())
    if callable(density):
        return Member(_from_function(density))
    raise TypeError(f"a {type(density).__name__} is no KDE, fitted mixture, distribution or function")


def inner_product(p: Member, q: Member) -> float | None:
    """⟨p, q⟩ if both are Gaussian mixtures, for which it has a formula."""
    if not (p.gaussians and q.gaussians):
        return None
    (weights, parts), (others, other_parts) = p.gaussians, q.gaussians
    blocks = zip(*(part.split(max(1, DEVICE_VALUES // len(others))) for part in (weights, *parts._parameters64())))
    return sum(float(w @ log_products(m, c, *other_parts._parameters64()).exp_() @ others) for w, m, c in blocks)


def is_estimate(density: Any) -> bool:
    """Whether it was fitted to data: a KDE or a scikit-learn estimator."""
    return hasattr(density, "score_samples") or hasattr(density, "dataset")


def _on_host(function: Callable[[ndarray], Any]) -> Callable[[Tensor], Tensor]:
    """For libraries that compute in NumPy alone."""

    def values(rows: Tensor) -> Tensor:
        with np.errstate(all="ignore"):
            return as_tensor(function(to_numpy(rows)), rows.device).double().reshape(len(rows))

    return values


def _from_function(function: Callable[[Any], Any]) -> Callable[[Tensor], Tensor]:
    """A function gets (n,) in one dimension and (n, d) otherwise: NumPy arrays, or tensors if it refuses those."""
    with_arrays = _on_host(lambda x: function(x[:, 0] if x.shape[1] == 1 else x))

    def values(rows: Tensor) -> Tensor:
        try:
            return with_arrays(rows)
        except (TypeError, AttributeError, ValueError):
            return as_tensor(function(rows.squeeze(1)), rows.device).double().reshape(len(rows))

    return values


def _gaussians(weights: Any, means: Any, covariances: Any) -> Member:
    shares, parts = as_tensor(weights).detach().double().cpu(), GaussianFamily(means, covariances=covariances).cpu()
    shares = shares / shares.sum()

    def sample(n: int, rng: np.random.Generator) -> ndarray:
        chosen = rng.choice(len(shares), n, p=shares.numpy())
        factors = np.linalg.cholesky(to_numpy(parts.covariances))[chosen]
        return to_numpy(parts.means)[chosen] + np.einsum("nij,nj->ni", factors, rng.normal(size=(n, parts.dim)))

    def values(rows: Tensor) -> Tensor:
        return mixture_values(rows, *(t.to(rows.device) for t in (shares, parts.means.double(), parts._covariances)))

    return Member(values, parts.dim, sample, (shares, parts))


def _from_mixture(mixture: Any) -> Member:
    (k, d), spread = mixture.means_.shape, np.asarray(mixture.covariances_)
    if spread.ndim < 3 and mixture.covariance_type != "tied":
        spread = np.broadcast_to(spread.reshape(k, -1), (k, d))[:, :, None] * np.eye(d)
    return _gaussians(mixture.weights_, mixture.means_, spread)


def _from_kernel_density(kde: Any) -> Member:
    centres, width = np.array(kde.tree_.data), kde.bandwidth_
    weights = np.ones(len(centres)) if kde.tree_.sample_weight is None else np.array(kde.tree_.sample_weight)
    d = centres.shape[1]
    if kde.kernel == "gaussian" and kde.metric == "euclidean":
        return _gaussians(weights, centres, width**2 * np.eye(d))

    def sample(n: int, rng: np.random.Generator) -> ndarray:
        return kde.sample(n, random_state=int(rng.integers(2**31)))

    def near(n: int, rng: np.random.Generator) -> ndarray:
        """Not the kernel's own law, but in one or two dimensions draws only place the quadrature's panels."""
        return rng.choice(centres, n) + width * rng.normal(size=(n, d))

    edges = tuple(np.r_[centres[:, 0] - width, centres[:, 0], centres[:, 0] + width]) if d == 1 else ()
    draw = sample if kde.kernel == "tophat" else near if d <= 2 else None
    return Member(_on_host(lambda x: np.exp(kde.score_samples(x))), d, draw, edges=edges)


def _from_scipy(frozen: Any) -> Member:
    if type(frozen).__name__ == "multivariate_normal_frozen":
        return _gaussians([1.0], frozen.mean[None], frozen.cov)

    def sample(n: int, rng: np.random.Generator) -> ndarray:
        draws = frozen.rvs(size=n, random_state=rng) if hasattr(frozen, "rvs") else frozen.sample(n, rng=rng)
        return np.reshape(draws, (n, -1))

    edges = [*frozen.support()] if hasattr(frozen, "support") else []
    if hasattr(frozen, "dist"):
        names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, frozen.args)), **frozen.kwds}
        if any(np.ndim(value) for value in given.values()):
            raise TypeError("it is a batch of distributions; list them one by one")
        if frozen.dist.name == "norm":
            return _gaussians([1.0], [float(given["loc"])], [[float(given["scale"]) ** 2]])
        edges.append(given["loc"])
    dim = getattr(frozen, "dim", 1)
    values = _on_host(lambda x: frozen.pdf(x[:, 0] if dim == 1 else x))
    return Member(values, dim, sample, edges=tuple(float(e) for e in edges if math.isfinite(e)))


def _from_torch(law: Any) -> Member:
    if law.batch_shape.numel() > 1 or len(law.event_shape) > 1:
        raise TypeError("it is a batch of distributions; list them one by one, or wrap it in Independent")
    if getattr(laws.support_of(law), "is_discrete", False):
        raise TypeError("it is a discrete distribution, which has no density")
    if gaussians := laws.as_gaussians(law):
        return _gaussians(*gaussians)

    dim, example = law.event_shape.numel(), laws.draw(law, 1, np.random.default_rng(0))

    def sample(n: int, rng: np.random.Generator) -> ndarray:
        return to_numpy(laws.draw(law, n, rng).double()).reshape(n, dim)

    edges = tuple(laws.edges(law, example)) if dim == 1 else ()
    return Member(partial(laws.density, law, example), dim, sample, edges=edges)
