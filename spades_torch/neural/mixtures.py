"""Trainable Gaussian mixtures: one that stands alone, and one that is a linear function of features."""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ..columns.warp import NO_WARP, Warp
from ..data.arrays import check_choice, check_count, to_numpy
from ..em.gaussians import Gaussians
from ..em.structures import BLENDED, LOW_RANK
from ..export.distribution import log_weights, normals, roots
from ..export.estimates import Mixture
from ..export.warped import warped_distribution
from ..mixture.model import Model
from .anchor import Anchor
from .holding import Holding, at_least_single
from .normal import AnchoredNormal

ANCHORED = "anchored"
_LOG_WIDTH_RANGE = 30.0  # a width stays within e^±30 of the data's, so that it never reaches 0 or infinity
_WIDEST_TILTING = 8  # columns; up to here an anchored component can also tilt, for at most 28 more parameters


def structure_of(model: Model) -> str:
    if model.structure in (BLENDED, LOW_RANK):
        return ANCHORED
    return "full" if model.mixture.form.correlated else "diag"


class Seedable(Holding):
    """Holds, for each component, a row of: logit, mean, log widths and, if it can tilt, the strict lower triangle.

    They are in units of the fitted data or in an anchor's, so that one learning rate suits any units.
    """

    centre: Tensor
    scale: Tensor
    seeded: Tensor

    def __init__(self, dim: int, covariance_type: str) -> None:
        super().__init__()
        check_choice("covariance_type", covariance_type, ("auto", "full", "diag", ANCHORED))
        self.dim, self._asked = check_count("dim", dim), covariance_type
        self.register_buffer("centre", torch.zeros(dim))
        self.register_buffer("scale", torch.ones(dim))
        self.seeded = torch.tensor(False, device="cpu")  # saved, but no buffer: averages of weights would blend those

    @property
    def covariance_type(self) -> str:
        """The present structure: `full`, `diag` or `anchored`."""
        return ANCHORED if self._parts else "diag" if self._asked == "diag" else "full"

    @property
    def _lower(self) -> int:
        tilts = self.dim <= _WIDEST_TILTING if self._parts else self._asked != "diag"
        return self.dim * (self.dim - 1) // 2 if tilts else 0

    @property
    def _row(self) -> int:
        return 1 + 2 * self.dim + self._lower

    def _adopt(self, model: Model) -> None:
        mixture = model.mixture
        if mixture.dim != self.dim:
            raise ValueError(f"The fit has {mixture.dim} columns, but this module has dim={self.dim}.")
        if mixture.form.correlated and self.dim > 1 and self._asked == "diag":
            raise ValueError("A 'diag' module cannot hold this fit's correlations: fit with covariance_type='diag'.")
        if self._asked == ANCHORED or (self._asked == "auto" and structure_of(model) == ANCHORED):
            self._anchor_at(Anchor.of(mixture).parts(), model.warp)
        else:
            self._hold({}, model.warp)
            self._start_at(self._table_of(mixture))
        self.seeded = torch.tensor(True, device="cpu")

    def _anchor_at(self, parts: dict[str, Tensor], warp: Warp = NO_WARP) -> None:
        self._hold(parts, warp)
        self.centre, self.scale = torch.zeros_like(self.centre), torch.ones_like(self.scale)
        self._start_at(self.centre.new_zeros(len(parts["log_weights"]), self._row))

    def _table_of(self, mixture: Gaussians) -> Tensor:
        """It also sets the units."""
        centre, scale = mixture.centre_and_widths
        self.centre, self.scale = (torch.from_numpy(part).to(self.centre) for part in (centre, scale))
        # As the buffers hold them, so that their rounding moves no component.
        centre, scale = (to_numpy(part.double()) for part in (self.centre, self.scale))
        root = roots(mixture)
        widths = root.diagonal(axis1=1, axis2=2) if mixture.form.correlated else root
        lower = np.zeros((len(mixture), self._lower))
        if mixture.form.correlated:
            lower = (root / scale[:, None])[(slice(None), *np.tril_indices(self.dim, -1))]
        table = np.c_[log_weights(mixture), (mixture.means - centre) / scale, np.log(widths / scale), lower]
        return torch.from_numpy(table).to(self.centre)

    def _start_at(self, table: Tensor) -> None:
        raise NotImplementedError

    def _distribution(self, table: Tensor, gates: Tensor | float = 0.0, offset: Tensor | float = 0.0) -> Any:
        """`gates` are added to an anchor's logits, and `offset` to its means."""
        logits, means, logs, lower = at_least_single(table).split([1, self.dim, self.dim, self._lower], -1)
        if self._parts and self.dim > _WIDEST_TILTING:  # so that a step moves a component no farther in more columns
            means, logs = (part * (_WIDEST_TILTING / self.dim) ** 0.5 for part in (means, logs))
        root = logs.clamp(-_LOG_WIDTH_RANGE, _LOG_WIDTH_RANGE).exp() * self.scale
        if self._lower:
            i, j = torch.tril_indices(self.dim, self.dim, -1, device=table.device)
            root = root.diag_embed()
            root[..., i, j] = lower * self.scale[i]
        logits, origin, centred = logits[..., 0], self.centre, normals(means * self.scale, root)
        components: Distribution
        if self._parts:
            parts = self._parts_like(logits)
            anchor, origin = Anchor.of_parts(parts), parts["origin"]
            components, centred = (AnchoredNormal(anchor, centred, offset + shift) for shift in (origin, 0.0))
            logits = logits + anchor.log_weights + gates
        else:
            components = normals(origin + means * self.scale, root)
        mixture = Mixture(logits, components, centred, origin)
        return warped_distribution(mixture, self._warp.of_columns(range(self.dim)))

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + "seeded"] = self.seeded

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        """Take the saved number of components, structure, anchor and warp."""
        self.seeded = state_dict.pop(prefix + "seeded", self.seeded).to("cpu", torch.bool, copy=True)
        whole = prefix + "centre" in state_dict and self._take_parts(state_dict, prefix, args[2])
        for name, parameter in self.named_parameters(recurse=False) if whole else ():
            saved = state_dict.get(prefix + name, parameter)
            if not self._parts and saved.ndim > 1 and saved.shape[1] != self._row:
                self._asked = "diag" if saved.shape[1] == 1 + 2 * self.dim else "full"
            if parameter.shape != saved.shape == (len(saved), self._row, *parameter.shape[2:]):
                _replace(parameter, parameter.new_zeros(saved.shape))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _replace(parameter: Tensor, values: Tensor) -> None:
    """In place, also while an earlier result still refers to the parameter.

    Autograd remembers a parameter's shape until its dtype changes, so it passes through another on the way.
    """
    parameter.grad = None
    parameter.data = values.new_empty(0, dtype=torch.float32 if values.dtype == torch.float64 else torch.float64)
    parameter.data = values.contiguous()


class Prior(Seedable):
    def __init__(self, dim: int, n_components: int = 1, covariance_type: str = "auto") -> None:
        super().__init__(dim, covariance_type)
        table = torch.zeros(check_count("n_components", n_components), self._row)
        if n_components > 1:
            table[:, 1 : 1 + dim].normal_()
        self.table = nn.Parameter(table)

    @property
    def n_components(self) -> int:
        """K."""
        return len(self.table)

    def forward(self, context: Tensor | None = None) -> Distribution:
        """The distribution. `context` is ignored; flows pass one to their base."""
        return self._distribution(self.table)

    def _start_at(self, table: Tensor) -> None:
        _replace(self.table, table)


class Head(Seedable):
    def __init__(self, in_features: int, dim: int, n_components: int = 1, covariance_type: str = "auto") -> None:
        super().__init__(dim, covariance_type)
        layer = nn.Linear(in_features, check_count("n_components", n_components) * self._row)
        self.weight = nn.Parameter(layer.weight.detach().reshape(n_components, self._row, in_features).clone())
        self.bias = nn.Parameter(layer.bias.detach().reshape(n_components, self._row).clone())

    @property
    def n_components(self) -> int:
        """K."""
        return len(self.bias)

    def forward(self, features: Tensor) -> Distribution:
        """A batch of distributions, one for each row of features, (..., in_features)."""
        return self._distribution(self._table(features))

    def _table(self, features: Tensor) -> Tensor:
        # The bias holds the seed. It is added apart, because autocast would round it within `linear`.
        shifts = nn.functional.linear(features, self.weight.flatten(0, 1)).unflatten(-1, self.bias.shape)
        return at_least_single(self.bias) + shifts

    def _start_at(self, table: Tensor) -> None:
        _replace(self.weight, table.new_zeros(*table.shape, self.weight.shape[2]))
        _replace(self.bias, table)


def hidden_layers(inputs: int, widths: tuple[int, ...]) -> nn.Sequential:
    sizes = [inputs, *(check_count("A hidden layer's width", width) for width in widths)]
    return nn.Sequential(*(part for pair in pairwise(sizes) for part in (nn.Linear(*pair), nn.SiLU())))
