"""Read torch distributions, whose `support` may be missing or wider than their density."""

import inspect
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributions


def unconditional(density: Any) -> Any:
    """What a module gives that can be called without arguments, as a flow can. Anything else stays as it is."""
    if not isinstance(density, torch.nn.Module) or hasattr(density, "pdf"):
        return density
    if any(p.default is p.empty for p in inspect.signature(density.forward).parameters.values()):
        return density
    with torch.no_grad():
        return density()


def support_of(law: Any) -> Any:
    try:
        return law.support
    except (NotImplementedError, AttributeError):
        return None


def as_gaussians(law: Any) -> tuple[Any, Tensor, Tensor] | None:
    """Weights, means and covariance matrices, if it is a Gaussian or a mixture of them."""
    dim, mixed = law.event_shape.numel(), isinstance(law, distributions.MixtureSameFamily)
    parts, weights = (law.component_distribution, law.mixture_distribution.probs) if mixed else (law, [1.0])
    if isinstance(parts, distributions.MultivariateNormal | distributions.LowRankMultivariateNormal):
        matrices = parts.covariance_matrix.double().reshape(-1, dim, dim)
        return weights, parts.mean.double().reshape(-1, dim), (matrices + matrices.mT) / 2
    if isinstance(parts.base_dist if isinstance(parts, distributions.Independent) else parts, distributions.Normal):
        return weights, parts.mean.reshape(-1, dim), parts.variance.reshape(-1, dim).diag_embed()
    return None


def _gpus(law: Any) -> list[int]:
    if not torch.cuda.is_initialized():
        return []
    with torch.random.fork_rng(devices=[torch.cuda.current_device()]):
        device = law.sample().device
    return [device.index] if device.type == "cuda" else []


def draw(law: Any, n: int, rng: np.random.Generator) -> Tensor:
    """torch distributions take no generator, so those of the host and of the law's own GPU are borrowed."""
    seed, gpus = int(rng.integers(2**31)), _gpus(law)
    with torch.random.fork_rng(devices=gpus):
        for generator in (torch.default_generator, *(torch.cuda.default_generators[gpu] for gpu in gpus)):
            generator.manual_seed(seed)
        return law.sample((n,)).reshape(n, *law.event_shape)


def density(law: Any, example: Tensor, rows: Tensor) -> Tensor:
    """(n,), and 0 outside the support. `example` is a draw, which stands in for the rows there."""
    x = rows.to(example.device).reshape(len(rows), *law.event_shape)

    def values(x: Tensor) -> Tensor:
        inside = _inside(law, x)
        logs = law.log_prob(torch.where(inside.reshape(-1, *[1] * len(law.event_shape)), x, example))
        return logs.double().reshape(len(rows)).exp().nan_to_num(0, math.inf) * inside

    with torch.no_grad():
        try:
            return values(x).to(rows.device)
        except RuntimeError:  # layers and matrices take only their own dtype
            return values(x.to(example.dtype)).to(rows.device)


def _inside(law: Any, x: Tensor) -> Tensor:
    support = support_of(law)
    inside = x.isfinite() if support is None else support.check(x)
    inside = inside.reshape(len(x), -1).all(1)
    if isinstance(law, distributions.Independent):
        return inside & _inside(law.base_dist, x)
    if isinstance(law, distributions.TransformedDistribution):
        x = x.masked_fill(~inside.reshape(-1, *[1] * (x.ndim - 1)), math.nan)  # an inverse may refuse those
        for transform in reversed(law.transforms):
            x = transform.inv(x)
        return inside & _inside(law.base_dist, x)
    return inside


def edges(law: Any, example: Tensor) -> list[float]:
    """The ends of the support of a distribution in one dimension."""
    if isinstance(law, distributions.Independent):
        return edges(law.base_dist, example)
    support = getattr(support_of(law), "base_constraint", support_of(law))
    ends = [float(getattr(support, end)) for end in ("lower_bound", "upper_bound") if hasattr(support, end)]
    if isinstance(law, distributions.TransformedDistribution):
        inner = example.new_tensor(edges(law.base_dist, example)).reshape(-1, *law.event_shape)
        ends += distributions.ComposeTransform(law.transforms)(inner).flatten().tolist()
    return list(filter(math.isfinite, ends))
