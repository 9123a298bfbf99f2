"""Inner products of ready-made densities that have a formula."""

import math
from typing import Any

import torch

from .gaussian_atoms import log_products
from .members import Member


def _general(family: tuple[Any, ...]) -> tuple[Any, ...]:
    return ("gamma", *family[1:], 1.0) if family[0] == "expon" else family


def inner_product(p: Member, q: Member) -> float | None:
    """⟨p, q⟩ for two Gaussian mixtures, or two Laplace, Cauchy, uniform or gamma densities; otherwise None."""
    if p.gaussians and q.gaussians:
        (weights, parts), (others, other_parts) = p.gaussians, q.gaussians
        blocks = torch.arange(len(parts), device=weights.device).split(max(1, 2**20 // len(others)))
        means, covariances = parts._parameters64()
        products = (log_products(means[i], covariances[i], *other_parts._parameters64()).exp_() for i in blocks)
        return sum(float(weights[i] @ block @ others) for i, block in zip(blocks, products))
    if not (p.family and q.family):
        return None
    (name, m, s, *a), (other, n, t, *b) = _general(p.family), _general(q.family)
    gap = abs(m - n)
    if name != other:
        return None
    if name == "uniform":
        return max(0.0, min(m + s, n + t) - max(m, n)) / (s * t)
    if name == "cauchy":
        return (s + t) / (math.pi * (gap**2 + (s + t) ** 2))
    if name == "laplace":
        s, t = max(s, t), min(s, t)
        x = gap * (1 / t - 1 / s)
        return math.exp(-gap / s) * (1 + gap / s * (-math.expm1(-x) / x if x else 1.0)) / (2 * (s + t))
    if name == "gamma" and gap == 0:
        shape = a[0] + b[0] - 1
        if shape <= 0:
            return math.inf
        logs = math.lgamma(shape) - math.lgamma(a[0]) - math.lgamma(b[0])
        return math.exp(logs - shape * math.log(1 / s + 1 / t) - a[0] * math.log(s) - b[0] * math.log(t))
    return None
