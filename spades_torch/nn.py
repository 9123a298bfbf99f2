"""Trainable Gaussian mixtures that start from a fit: a prior or base distribution, and a mixture-density head."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import MixtureSameFamily

from .data.arrays import check_choice, check_count, to_numpy
from .estimators.mixture import SpadesMixture, model_of
from .export.distribution import log_weights, mixture_distribution, roots
from .export.warped import refuse_a_warp

__all__ = ["GaussianMixture", "MixtureDensityHead"]

_LOG_WIDTH_RANGE = 30.0  # a width stays within e^±30 of the data's, so that it never reaches 0 or infinity


class _Seedable(nn.Module):
    """Holds, for each component, a row of: logit, mean, log widths and, if full, the strict lower triangle.

    They are in units of the fitted data, so that one learning rate suits any units.
    """

    centre: Tensor
    scale: Tensor
    seeded: Tensor

    def __init__(self, dim: int, covariance_type: str) -> None:
        super().__init__()
        check_choice("covariance_type", covariance_type, ("full", "diag"))
        self.dim, self.covariance_type = check_count("dim", dim), covariance_type
        self._lower = dim * (dim - 1) // 2 if covariance_type == "full" else 0
        self._row = 1 + 2 * dim + self._lower
        self.register_buffer("centre", torch.zeros(dim))
        self.register_buffer("scale", torch.ones(dim))
        self.seeded = torch.tensor(False, device="cpu")  # saved, but no buffer: averages of weights would blend those

    def seed(self, fit: SpadesMixture) -> Self:
        """Take a fit's components. Parameters keep their identity, so an optimiser that holds them trains the new ones.

        An optimiser that has already stepped must forget its state for them, as `SeedMixture` makes it do.
        """
        refuse_a_warp(model_of(fit), type(self).__name__)
        mixture = model_of(fit).mixture
        if mixture.dim != self.dim:
            raise ValueError(f"The fit has {mixture.dim} columns, but this module has dim={self.dim}.")
        if mixture.form.correlated and self.dim > 1 and self.covariance_type == "diag":
            raise ValueError("A 'diag' module cannot hold this fit's correlations: fit with covariance_type='diag'.")
        centre = mixture.weights @ mixture.means
        scale = np.sqrt(mixture.weights @ (mixture.variances + (mixture.means - centre) ** 2))
        # As the buffers will hold them, so that their rounding moves no component.
        held = [torch.from_numpy(part).to(self.centre) for part in (centre, scale)]
        centre, scale = (to_numpy(part.double()) for part in held)
        root = roots(mixture)
        widths = root.diagonal(axis1=1, axis2=2) if mixture.form.correlated else root
        lower = np.zeros((len(mixture), self._lower))
        if mixture.form.correlated:
            lower = (root / scale[:, None])[(slice(None), *np.tril_indices(self.dim, -1))]
        table = np.c_[log_weights(mixture), (mixture.means - centre) / scale, np.log(widths / scale), lower]
        self.centre, self.scale = held
        self.seeded = torch.tensor(True, device="cpu")
        self._start_at(torch.from_numpy(table).to(self.centre))
        return self

    def _start_at(self, table: Tensor) -> None:
        raise NotImplementedError

    def _distribution(self, table: Tensor) -> MixtureSameFamily:
        table = _at_least_single(table)
        logits, means, logs, lower = table.split([1, self.dim, self.dim, self._lower], -1)
        root = logs.clamp(-_LOG_WIDTH_RANGE, _LOG_WIDTH_RANGE).exp() * self.scale
        if self._lower:
            i, j = torch.tril_indices(self.dim, self.dim, -1, device=table.device)
            root = root.diag_embed()
            root[..., i, j] = lower * self.scale[i]
        return mixture_distribution(logits[..., 0], self.centre + means * self.scale, root)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + "seeded"] = self.seeded

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        """Take the saved number of components."""
        self.seeded = state_dict.pop(prefix + "seeded", self.seeded).to("cpu", torch.bool, copy=True)
        for name, parameter in self.named_parameters():
            saved = state_dict.get(prefix + name)
            if saved is not None and saved.shape != parameter.shape and saved.shape[1:] == parameter.shape[1:]:
                _replace(parameter, parameter.new_zeros(saved.shape))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _replace(parameter: Tensor, values: Tensor) -> None:
    """In place, also while an earlier result still refers to the parameter.

    Autograd remembers a parameter's shape until its dtype changes, so it passes through another on the way.
    """
    parameter.grad = None
    parameter.data = values.new_empty(0, dtype=torch.float32 if values.dtype == torch.float64 else torch.float64)
    parameter.data = values.contiguous()


def _at_least_single(values: Tensor) -> Tensor:
    """torch has no triangular solve in half precision."""
    return values.to(torch.promote_types(values.dtype, torch.float32))


def _structure_of(fit: SpadesMixture) -> str:
    return "full" if model_of(fit).mixture.form.correlated else "diag"


class GaussianMixture(_Seedable):
    """A mixture whose weights, means and covariances are parameters. Calling it gives a torch distribution.

    It serves as a VAE's prior, and as the base of a flow such as zuko's `Flow(transform, base)`.
    """

    def __init__(self, dim: int, n_components: int = 1, covariance_type: str = "full") -> None:
        super().__init__(dim, covariance_type)
        table = torch.zeros(check_count("n_components", n_components), self._row)
        if n_components > 1:
            table[:, 1 : 1 + dim].normal_()
        self.table = nn.Parameter(table)

    @classmethod
    def from_fit(
        cls, fit: SpadesMixture, *, covariance_type: str | None = None, dtype: torch.dtype | None = None
    ) -> Self:
        """A module with the fit's density. By default its covariances are full only if the fit's have correlations."""
        return cls(model_of(fit).mixture.dim, 1, covariance_type or _structure_of(fit)).to(dtype=dtype).seed(fit)

    @property
    def n_components(self) -> int:
        return len(self.table)

    def forward(self, context: Tensor | None = None) -> MixtureSameFamily:
        """The distribution. `context` is ignored; flows pass one to their base."""
        return self._distribution(self.table)

    def log_prob(self, x: Tensor) -> Tensor:
        """(...,) for rows x, (..., dim)."""
        return self().log_prob(x.to(torch.promote_types(self.table.dtype, torch.float32)))

    def _start_at(self, table: Tensor) -> None:
        _replace(self.table, table)


class MixtureDensityHead(_Seedable):
    """A linear layer from features to a Gaussian mixture over `dim` targets. Calling it gives a torch distribution.

    Once seeded, it gives the fit's density for every input until training teaches it to use the features.
    """

    def __init__(self, in_features: int, dim: int, n_components: int = 1, covariance_type: str = "full") -> None:
        super().__init__(dim, covariance_type)
        layer = nn.Linear(in_features, check_count("n_components", n_components) * self._row)
        self.weight = nn.Parameter(layer.weight.detach().reshape(n_components, self._row, in_features).clone())
        self.bias = nn.Parameter(layer.bias.detach().reshape(n_components, self._row).clone())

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
        return (
            cls(in_features, model_of(fit).mixture.dim, 1, covariance_type or _structure_of(fit))
            .to(dtype=dtype)
            .seed(fit)
        )

    @property
    def n_components(self) -> int:
        return len(self.bias)

    def forward(self, features: Tensor) -> MixtureSameFamily:
        """A batch of distributions, one for each row of features, (..., in_features)."""
        # The bias holds the seed. It is added apart, because autocast would round it within `linear`.
        shifts = nn.functional.linear(features, self.weight.flatten(0, 1)).unflatten(-1, self.bias.shape)
        return self._distribution(_at_least_single(self.bias) + shifts)

    def _start_at(self, table: Tensor) -> None:
        _replace(self.weight, table.new_zeros(*table.shape, self.weight.shape[2]))
        _replace(self.bias, table)
