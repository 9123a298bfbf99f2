"""A fitted mixture in the forms of other libraries."""

from typing import Any

import torch

from ..data.arrays import as_device
from ..export.distribution import to_distribution
from ..export.pomegranate import to_pomegranate
from ..export.sklearn import to_sklearn
from ..export.torchgmm import to_torchgmm
from ..export.zuko import to_zuko
from ..extras import require
from .scoring import Scoring


class HandOvers(Scoring):
    def to_sklearn(self, **options: Any) -> Any:
        """An unfitted `GaussianMixture` whose EM starts from this fit, and with a warp, a `Pipeline` that ends in it.

        `options` go to its constructor.
        """
        return to_sklearn(self._fitted, self._names, **options)

    def to_torch(self, dtype: torch.dtype = torch.float64, device: Any = None) -> torch.distributions.Distribution:
        """This density as a torch distribution over (d,), on `device` or else the estimator's.

        It has `log_prob`, `sample`, `mode`, `entropy` and `kl_divergence`, and for one column `cdf` and `icdf`.
        """
        return to_distribution(self._fitted, dtype, as_device(self.device if device is None else device))

    def to_pomegranate(self, dtype: torch.dtype = torch.float64, **options: Any) -> Any:
        """A pomegranate `GeneralMixtureModel` with this density, ready for its `fit`."""
        return to_pomegranate(self._fitted, dtype, **options)

    def to_torchgmm(self, dtype: torch.dtype = torch.float32, **options: Any) -> Any:
        """An unfitted torchgmm `GaussianMixture` that starts from these means, which is all that it accepts."""
        return to_torchgmm(self._fitted, dtype, **options)

    def to_zuko(self, context: int = 0, dtype: torch.dtype = torch.float32, **options: Any) -> Any:
        """A trainable zuko `GMM` that starts at this density, for every context."""
        return to_zuko(self._fitted, context, dtype, **options)

    def to_flow(
        self,
        transforms: int = 3,
        context: int = 0,
        *,
        dtype: torch.dtype = torch.float32,
        dim: int | None = None,
        **options: Any,
    ) -> Any:
        """A trainable zuko flow that starts at this density, for every context. `options` go to zuko's `MAF`.

        Before a fit, `dim` makes a flow of so many columns for `SeedMixture` or `load_state_dict` to fill.
        """
        require("zuko", "zuko")
        from ..neural.flow import MixtureFlow

        if dim is not None and not self.__sklearn_is_fitted__():
            return MixtureFlow(dim, transforms, context, **options).to(as_device(self.device), dtype)
        flow = MixtureFlow(dim or self._fitted.mixture.dim, transforms, context, **options)
        flow._adopt(self._fitted)
        return flow.to(as_device(self.device), dtype)
