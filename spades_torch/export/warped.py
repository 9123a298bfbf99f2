"""Carry a warp into torch and scikit-learn, and refuse where a receiver has no place for one."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints

from ..columns.bends import Circle
from ..columns.warp import Warp
from ..data.arrays import as_rows
from ..data.frames import column_names
from ..mixture.model import Model
from .estimates import Mixture, Warped


def refuse_a_warp(model: Model, receiver: str) -> None:
    if model.warp:
        raise ValueError(
            f"{receiver} cannot carry this fit's warp: its Gaussians would be taken for ones in your units. "
            "Use to_flow, to_torch or to_sklearn, or transform the columns yourself and fit without warp."
        )


class _Unwarp(Transform):
    """From the warped scale to the user's units."""

    bijective = True
    domain = constraints.real_vector

    def __init__(self, warp: Warp, bounds: Tensor) -> None:
        super().__init__()
        self.warp, self.codomain = warp, constraints.independent(constraints.interval(*bounds), 1)

    def rising(self) -> "_Unwarp":
        if any(isinstance(bend, Circle) for bend in self.warp.bends.values()):
            raise ValueError("An angle has no least value, and so no cdf or quantiles.")
        return self

    def _call(self, x: Tensor) -> Tensor:
        return self.warp.inverse(x).to(x.dtype)

    def _inverse(self, y: Tensor) -> Tensor:
        if not torch.compiler.is_compiling():
            self.warp.check(y.detach().reshape(-1, y.shape[-1]), None)
        return self.warp.forward(y).to(y.dtype)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return -torch.as_tensor(self.warp.log_jacobian(y)).to(y.dtype)


def warped_distribution(base: Mixture, warp: Warp) -> Distribution:
    if not warp:
        return base
    named = {j: bend.bounds for j, bend in warp.bends.items() if not bend.is_guessed}
    bounds = [named.get(j, (-np.inf, np.inf)) for j in range(base.event_shape[0])]
    return Warped(base, _Unwarp(warp, base.mixture_distribution.logits.new_tensor(bounds).T))


def _forward(X: Any, warp: Warp, scale: ndarray | float = 1.0, names: list[str] | None = None) -> ndarray:
    if names and (given := column_names(X)) and given != names:
        raise ValueError(f"The columns must be those of the fit, in its order: {names}. These are {given}.")
    rows = as_rows(X)
    warp.check(rows, names)
    return warp.forward(rows).numpy() / scale


def _inverse(X: Any, warp: Warp, scale: ndarray | float = 1.0) -> ndarray:
    return warp.inverse(as_rows(np.asarray(X) * scale)).numpy()


class WarpedPipeline(Pipeline):
    """A warp and a mixture. Its densities and draws are in the user's units, where a plain pipeline's would not be."""

    @classmethod
    def of(cls, warp: Warp, scale: ndarray | float, names: list[str] | None, mixture: Any) -> "WarpedPipeline":
        """The warped columns are divided by `scale`."""
        held = {"warp": warp, "scale": scale}
        step = FunctionTransformer(
            _forward, _inverse, check_inverse=False, kw_args=held | {"names": names}, inv_kw_args=held
        )
        return cls([("warp", step), ("mixture", mixture)])

    def __getitem__(self, index: Any) -> Any:
        return Pipeline(self.steps[index]) if isinstance(index, slice) else super().__getitem__(index)

    def score_samples(self, X: Any) -> ndarray:
        held = self[0].kw_args
        log_jacobian = np.asarray(held["warp"].log_jacobian(as_rows(X))) - np.log(held.get("scale", 1.0)).sum()
        return super().score_samples(X) + log_jacobian

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> float:
        return float(np.average(self.score_samples(X), weights=sample_weight))

    def sample(self, n_samples: int = 1) -> tuple[ndarray, ndarray]:
        rows, components = self[-1].sample(n_samples)
        return self[0].inverse_transform(rows), components
