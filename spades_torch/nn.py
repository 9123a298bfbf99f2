"""Trainable Gaussian mixtures that start from a fit: a prior or base distribution, and a mixture-density head."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from .data.frames import column_places
from .estimators.mixture import SpadesMixture, model_of
from .mixture.model import Model
from .neural.conditional import expert_parts, experts_at
from .neural.holding import at_least_single
from .neural.mixtures import ANCHORED, Head, Prior, hidden_layers, structure_of

__all__ = ["GaussianMixture", "MixtureDensityHead"]


class GaussianMixture(Prior):
    """A mixture whose weights, means and covariances are parameters. Calling it gives a torch distribution.

    Args:
        dim: the number of columns, d.
        n_components: K until it is seeded.
        covariance_type: `full`; `diag`; `anchored`, which keeps the fit's correlations fixed; or `auto`, which is
            anchored for a `blended` or `low_rank` fit, and else full.
    """

    @classmethod
    def from_fit(
        cls, fit: SpadesMixture, *, covariance_type: str | None = None, dtype: torch.dtype | None = None
    ) -> Self:
        """A module with the fit's density. By default its covariances are no freer than the fit's."""
        model = model_of(fit)
        return cls(model.mixture.dim, 1, covariance_type or structure_of(model)).to(dtype=dtype).seed(fit)

    def seed(self, fit: SpadesMixture) -> Self:
        """Take a fit's components. Parameters keep their identity, so an optimiser that holds them trains the new ones.

        An optimiser that has already stepped must forget its state for them, as `SeedMixture` makes it do.
        """
        self._adopt(model_of(fit))
        return self

    def log_prob(self, x: Tensor) -> Tensor:
        """(...,) for rows x, (..., dim)."""
        return self().log_prob(x)


class MixtureDensityHead(Head):
    """A linear layer from features, (..., in_features), to a batch of Gaussian mixtures over (dim,).

    Once seeded, it gives the fit's density for every input until training teaches it to use the features.
    `n_components` and `covariance_type` are as in `GaussianMixture`.
    """

    @classmethod
    def from_fit(
        cls,
        fit: SpadesMixture,
        in_features: int,
        *,
        covariance_type: str | None = None,
        dtype: torch.dtype | None = None,
    ) -> Self:
        """A head that starts at a fit of the targets."""
        model = model_of(fit)
        return cls(in_features, model.mixture.dim, 1, covariance_type or structure_of(model)).to(dtype=dtype).seed(fit)

    @staticmethod
    def from_joint(
        fit: SpadesMixture,
        inputs: Iterable[str | int] | str | int,
        *,
        hidden_features: tuple[int, ...] = (64, 64),
        dtype: torch.dtype | None = None,
    ) -> "MixtureDensityHead":
        """A network that starts as the fit's exact density of its other columns given these, by name or place.

        It takes the inputs in this order and in the user's units, and hidden layers of these widths correct it.
        """
        d = model_of(fit).mixture.dim
        places = column_places(inputs, d, getattr(fit, "feature_names_in_", None))
        if len(places) == d:
            raise ValueError("Every column is an input, so none is left to predict.")
        return _JointHead(places, d, tuple(hidden_features)).to(dtype=dtype).seed(fit)

    def seed(self, fit: SpadesMixture) -> Self:
        """As `GaussianMixture.seed`."""
        self._adopt(model_of(fit))
        return self


class _JointHead(MixtureDensityHead):
    """Its warp is the joint one, with the targets first and then the inputs."""

    def __init__(self, inputs: np.ndarray, d: int, widths: tuple[int, ...]) -> None:
        super().__init__(widths[-1] if widths else len(inputs), d - len(inputs), 1, ANCHORED)
        self.inputs, self.body = inputs.tolist(), hidden_layers(len(inputs), widths)

    def _adopt(self, model: Model) -> None:
        d, inputs = model.mixture.dim, np.array(self.inputs)
        if d != self.dim + len(inputs):
            raise ValueError(f"The fit has {d} columns, but this head has {len(inputs)} inputs and {self.dim} targets.")
        warp = model.warp.of_columns(np.r_[np.delete(np.arange(d), inputs), inputs])
        self._anchor_at(expert_parts(model.mixture, inputs), warp)
        self.seeded = torch.tensor(True, device="cpu")

    def forward(self, features: Tensor) -> Distribution:
        if features.shape[-1:] != (len(self.inputs),):
            raise ValueError(f"This head takes {len(self.inputs)} inputs, not the shape {tuple(features.shape)}.")
        warp, like = self._warp.of_columns(range(self.dim, self.dim + len(self.inputs))), at_least_single(self.bias)
        if not torch.compiler.is_compiling():  # which cannot follow a test of values
            if not features.isfinite().all():
                raise ValueError("The inputs hold NaN or infinity. Fill gaps with the fit's impute(X, draw=True).")
            warp.check(features.reshape(-1, len(self.inputs)), None)
        standard, gates, moves = experts_at(self._parts_like(like), warp.forward(features))
        return self._distribution(self._table(self.body(standard.to(self.bias.dtype))), gates, moves)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + "inputs"] = torch.tensor(self.inputs, device="cpu")

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        saved = torch.as_tensor(state_dict.pop(prefix + "inputs", self.inputs)).double().round().long().tolist()
        if saved != self.inputs:
            raise RuntimeError(f"The state is that of a head with the inputs {saved}, not {self.inputs}.")
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
