"""Gaussians in the coordinates of an anchor, as a torch distribution."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal
from torch.distributions.utils import lazy_property

from .anchor import Anchor


class AnchoredNormal(MultivariateNormal):
    """K Gaussians that are `inner`, with the batch shape (..., K), once the anchor has whitened them.

    `offset`, (..., K, d), moves them. No d × d matrix is made unless one is asked for.
    """

    def __init__(self, anchor: Anchor, inner: Distribution, offset: Tensor | float = 0.0) -> None:
        self.anchor, self.inner, self.offset = anchor, inner, offset
        Distribution.__init__(self, inner.batch_shape, inner.event_shape, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "AnchoredNormal":
        return AnchoredNormal(self.anchor, self.inner.expand(batch_shape), self.offset)

    def log_prob(self, value: Tensor) -> Tensor:
        white = self.anchor.whiten((value - self.offset).to(self.anchor.log_weights.dtype))
        return self.inner.log_prob(white) - self.anchor.log_volumes()

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self._placed(self.inner.rsample(sample_shape))

    def _placed(self, white: Tensor) -> Tensor:
        return self.anchor.colour(white) + self.anchor.means + self.offset

    @lazy_property
    def loc(self) -> Tensor:
        return self._placed(self.inner.mean)

    @lazy_property
    def _unbroadcasted_scale_tril(self) -> Tensor:
        inner: Any = self.inner
        root = inner.stddev.diag_embed() if isinstance(inner, Independent) else inner.scale_tril
        upper = torch.linalg.qr(self.anchor.colour(root.movedim(-1, 0)).movedim(0, -2)).R
        return upper.mT * upper.diagonal(dim1=-2, dim2=-1).sign()[..., None, :]
