"""Mixtures as torch distributions, with an entropy, a KL divergence, a mode and quantiles.

The first two have no closed form. Each is a weighted sum over the components of a mean over points that follow that
component, so that gradients reach the weights too. The points are Sobol's, shifted at random, which leaves no bias.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, Independent, MixtureSameFamily, TransformedDistribution
from torch.distributions.kl import register_kl
from torch.quasirandom import SobolEngine

_MOST_POINTS, _MOST_VALUES = 2**12, 2**22  # for each component, and in the largest tensor
_STEPS = 64  # of a climb to a mode, and of a bisection
_REACH = 40  # in widths; no probability that a float holds lies beyond


def check_rows(value: Tensor, width: int) -> None:
    """torch's own check is off once zuko has been imported, and a wrong shape would then broadcast."""
    if value.shape[-1:] != (width,):
        raise ValueError(f"Rows of this distribution have the shape (..., {width}), not {tuple(value.shape)}.")


class _Estimates(Distribution):
    gaussians: Any

    def _from_gaussians(self, rows: Tensor) -> Tensor:
        return rows

    def _placed(self, white: Tensor) -> Tensor:
        """From standard coordinates of each component, (..., *batch, K, d), to rows, (..., K, *batch, d)."""
        own = self.gaussians.component_distribution
        gaps = (
            white * own.stddev
            if isinstance(own, Independent)
            else torch.einsum("...j,...ij->...i", white, own.scale_tril)
        )
        return self._from_gaussians((own.mean.double() + gaps).movedim(-2, -2 - len(self.batch_shape)))

    def _points(self, other: Distribution) -> tuple[Tensor, Tensor, Tensor]:
        """Rows, (S, K, *batch, d), their weights, (S, K, *batch), and the standard points that they come from."""
        means, logits = self.gaussians.component_distribution.mean, self.gaussians.mixture_distribution.logits
        count = _count(means.numel() * max(logits.shape[-1], _size(other)))
        uniform = (
            SobolEngine(means.shape[-1]).draw(count).to(means)[(slice(None), *[None] * (means.ndim - 1))]
            + torch.rand_like(means)
        ) % 1
        white = torch.special.ndtri(uniform.clamp(min=torch.finfo(means.dtype).eps))
        return self._placed(white), logits.exp().expand(means.shape[:-1]).movedim(-1, 0) / count, white

    def entropy(self) -> Tensor:
        """An estimate of −E log p, (*batch,). It is exact where the components do not overlap and nothing is warped."""
        rows, weights, white = self._points(self)
        chance = (white.square() - 1).sum(-1).movedim(-1, 1) / 2  # its mean is 0, and it is most of the points' error
        return -(weights * (self.log_prob(rows) + chance)).sum((0, 1))

    @property
    def mode(self) -> Tensor:
        """The highest of the peaks that are reached by climbing from the components' means, (*batch, d)."""
        with torch.inference_mode(False), torch.enable_grad():
            white = torch.zeros_like(self.gaussians.component_distribution.mean)
            steps = torch.ones_like(white[..., :1])
            for _ in range(_STEPS):
                heights = self.log_prob(self._placed(white.requires_grad_()))
                ahead = (white + steps * torch.autograd.grad(heights.sum(), white)[0]).detach()
                higher = (self.log_prob(self._placed(ahead)) > heights).movedim(0, -1)[..., None]
                white, steps = ahead.where(higher, white.detach()), torch.where(higher, 2 * steps, steps / 3)
        peaks = self._placed(white).detach()
        return peaks.take_along_dim(self.log_prob(peaks).argmax(0)[None, ..., None], 0)[0].to(white.dtype)


class Mixture(_Estimates, MixtureSameFamily):
    """Gaussians that take the `origin` off each row before rounding it, so that float32 serves far from zero.

    `components` are in the user's units, and `centred` are the same less the origin.
    """

    def __init__(self, logits: Tensor, components: Distribution, centred: Distribution, origin: Tensor) -> None:
        super().__init__(Categorical(logits=logits, validate_args=False), components, validate_args=False)
        self.centred, self.origin = centred, origin

    @property
    def gaussians(self) -> "Mixture":
        return self

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Mixture":
        logits = self.mixture_distribution.logits.expand(*batch_shape, -1)
        components, centred = (part.expand(logits.shape) for part in (self.component_distribution, self.centred))
        return Mixture(logits, components, centred, self.origin)

    def log_prob(self, x: Tensor) -> Tensor:
        check_rows(x, self.event_shape[0])
        logits = self.mixture_distribution.logits
        return (self.centred.log_prob((x - self.origin).to(logits.dtype)[..., None, :]) + logits).logsumexp(-1)

    def cdf(self, x: Tensor) -> Tensor:
        """For one column: the probability below each value, (...,), of x, (..., 1)."""
        means, widths = self._one_column()
        gaps = (x if x.shape[-1:] == (1,) else x[..., None]) - self.origin
        return (self.mixture_distribution.probs * torch.special.ndtr((gaps - means) / widths)).sum(-1).to(means.dtype)

    def icdf(self, value: Tensor) -> Tensor:
        """For one column: the quantiles, (..., 1), at these probabilities, (...,), with their gradients."""
        means, widths = self._one_column()
        with torch.no_grad():
            low, high = ((means + side * _REACH * widths).double() + self.origin for side in (-1, 1))
            low, high = low.amin(-1, keepdim=True), high.amax(-1, keepdim=True)
            for _ in range(_STEPS):
                below = (self.cdf(middle := (low + high) / 2) < value)[..., None]
                low, high = middle.where(below, low), high.where(below, middle)
        step = (value - self.cdf(high)) / self.log_prob(high).detach().exp().clamp(min=torch.finfo(means.dtype).tiny)
        ends = torch.special.ndtri(value.detach()).nan_to_num(math.nan, math.inf, -math.inf)
        return (high[..., 0] + step - step.detach()).where(ends.isfinite(), ends)[..., None].to(means.dtype)

    def _one_column(self) -> tuple[Tensor, Tensor]:
        if self.event_shape != (1,):
            raise ValueError(f"cdf and icdf are for one column, not {self.event_shape[0]}. Use the fit's marginal.")
        return self.centred.mean[..., 0], self.centred.stddev[..., 0]


class Warped(_Estimates, TransformedDistribution):
    """A `Mixture` on a warped scale, in the user's units."""

    def __init__(self, gaussians: Any, unwarp: Any) -> None:
        super().__init__(gaussians, [unwarp], validate_args=False)
        self.gaussians, self._unwarp = gaussians, unwarp

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Warped":
        return Warped(self.gaussians.expand(batch_shape), self._unwarp)

    def log_prob(self, value: Tensor) -> Tensor:
        check_rows(value, self.event_shape[0])
        return super().log_prob(value).to(self.gaussians.mixture_distribution.logits.dtype)

    def cdf(self, value: Tensor) -> Tensor:
        return self.gaussians.cdf(self._unwarp.rising().inv(value if value.shape[-1:] == (1,) else value[..., None]))

    def icdf(self, value: Tensor) -> Tensor:
        return self._unwarp.rising()(self.gaussians.icdf(value))

    def _from_gaussians(self, rows: Tensor) -> Tensor:
        return self._unwarp(rows)


def _size(distribution: Distribution) -> int:
    return distribution.gaussians.mixture_distribution.logits.shape[-1] if isinstance(distribution, _Estimates) else 1


def _count(values: int) -> int:
    """Of points that each take so many values: a power of two, which Sobol's need."""
    return 2 ** int(math.log2(min(max(_MOST_VALUES / values, 2), _MOST_POINTS)))


@register_kl(_Estimates, _Estimates)
@register_kl(Warped, TransformedDistribution)
@register_kl(TransformedDistribution, Warped)
@register_kl(Warped, Warped)
@register_kl(_Estimates, Distribution)
@register_kl(Distribution, _Estimates)
def _kl(p: Distribution, q: Distribution) -> Tensor:
    if p.event_shape != q.event_shape:
        raise ValueError(f"The event shapes differ: {p.event_shape} and {q.event_shape}. Wrap a Normal in Independent.")
    p = p.expand(torch.broadcast_shapes(p.batch_shape, q.batch_shape))
    if isinstance(p, _Estimates):
        rows, weights, _ = p._points(q)
        rows = rows if isinstance(q, _Estimates) else rows.to(weights.dtype)
        return (weights * (p.log_prob(rows) - q.log_prob(rows))).sum((0, 1))
    rows = (p.rsample if p.has_rsample else p.sample)((_count((p.batch_shape + p.event_shape).numel() * _size(q)),))
    return (p.log_prob(rows) - q.log_prob(rows)).mean(0)
