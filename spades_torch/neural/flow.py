"""A zuko flow that starts at a fit. Importing this needs zuko."""

from typing import Any

import torch
import zuko
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints

from ..columns.warp import Warp
from ..data.arrays import check_count
from ..export.estimates import check_rows
from ..mixture.model import Model
from .anchor import Anchor, Whitening
from .holding import Holding
from .mixtures import Head, Prior, hidden_layers

_CONTEXT_LAYERS = 64, 64


class MixtureFlow(zuko.flows.Flow):
    """The fit's warp and a whitening; masked autoregressive transforms that start as the identity; and its mixture.

    With a context, the transforms and the mixture both depend on it. `options` go to zuko's `MAF`.
    """

    def __init__(self, dim: int, transforms: int, context: int, **options: Any) -> None:
        check_count("context", context, least=0)
        count = check_count("transforms", transforms, least=0)
        steps = zuko.flows.MAF(check_count("dim", dim), context, count, **options).transform.transforms
        super().__init__([_Entry(), *steps], _Conditional(dim, context) if context else Prior(dim))
        self.dim = dim
        self._forget()

    @property
    def seeded(self) -> bool:
        """Whether it has started from a fit."""
        return bool(self.transform.transforms[0]._parts)

    @property
    def trained(self) -> bool:
        return any(parameter.any() for parameter in self._outputs())

    def _adopt(self, model: Model) -> None:
        if model.mixture.dim != self.dim:
            raise ValueError(f"The fit has {model.mixture.dim} columns, but this flow has dim={self.dim}.")
        anchor = Anchor.of(model.mixture)
        own, weights = anchor.own, anchor.log_weights.exp()
        variances = own.scale.square() * (1 + ((own.stretches.square() - 1)[..., None] * own.axes.square()).sum(1))
        spread = (weights @ (variances + own.centre.square())).sqrt()  # so that the transforms see standard columns

        self.transform.transforms[0]._hold(anchor.shared._asdict() | {"spread": spread}, model.warp)
        unspread = Whitening(torch.zeros_like(spread), 1 / spread, own.axes[0, :0], own.stretches[0, :0])
        self.base._anchor_at(anchor._replace(shared=unspread).parts())
        self._forget()

    def _outputs(self) -> list[Tensor]:
        """The parameters that are zero at the start."""
        lasts = [step.hyper[-1] if hasattr(step, "hyper") else step for step in self.transform.transforms[1:]]
        found = [parameter for last in lasts for parameter in last.parameters()]
        return found + list(self.base.parameters(recurse=False))

    @torch.no_grad()
    def _forget(self) -> None:
        for parameter in self._outputs():
            parameter.zero_()


class _Conditional(Head):
    def __init__(self, dim: int, context: int) -> None:
        super().__init__(_CONTEXT_LAYERS[-1], dim)
        self.body = hidden_layers(context, _CONTEXT_LAYERS)

    def forward(self, features: Tensor) -> Distribution:
        if features is None:
            raise ValueError("This flow was made with a context, so call it with one: flow(c).")
        return super().forward(self.body(features))


class _Entry(Holding, zuko.lazy.LazyTransform):
    unit: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("unit", torch.ones(()))  # it follows the module's device and precision

    def forward(self, c: Tensor | None = None) -> Transform:
        if not self._parts:
            return zuko.transforms.IdentityTransform()
        return _Standardise(self._parts_like(self.unit.double()), self._warp, self.unit.dtype)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if prefix + "unit" in state_dict:
            self._take_parts(state_dict, prefix, args[2])
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class _Standardise(Transform):
    """From the user's units, in double precision, so that a flow in single takes rows that lie far from zero."""

    bijective = True
    domain = codomain = constraints.real_vector

    def __init__(self, parts: dict[str, Tensor], warp: Warp, dtype: torch.dtype) -> None:
        super().__init__()
        self.whitening, self.spread = Whitening(*(parts[name] for name in Whitening._fields)), parts["spread"]
        self.warp, self.dtype = warp, dtype

    def _call(self, x: Tensor) -> Tensor:
        check_rows(x, len(self.spread))
        if x.isnan().any():
            raise ValueError("A flow cannot score rows with gaps. Fill them with the fit's impute(X, draw=True).")
        self.warp.check(x.reshape(-1, x.shape[-1]), None)
        return (self.whitening.whiten(self.warp.forward(x).to(self.spread)) / self.spread).to(self.dtype)

    def _inverse(self, y: Tensor) -> Tensor:
        warped = self.whitening.colour(y.to(self.spread) * self.spread) + self.whitening.centre
        return self.warp.inverse(warped).to(self.dtype)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        volume = self.whitening.log_volume() + self.spread.log().sum()
        return (self.warp.log_jacobian(x) - volume).to(self.dtype).expand(x.shape[:-1])
