"""A joint fit as a mixture of linear experts: the exact law of some columns given the others."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..em.forms import LowRank
from ..em.gaussians import Gaussians
from .anchor import Anchor

_GATE = "gate_"
_FARTHEST = 10.0  # in standard deviations; a network that corrects the experts sees no input as farther


def expert_parts(mixture: Gaussians, inputs: ndarray) -> dict[str, Tensor]:
    """The anchor of the targets at each component's mean input, that of the inputs, and the slopes between them."""
    mixture, targets = mixture.closed, np.delete(np.arange(mixture.dim), inputs)
    covariances, form = mixture.closed_form.given(mixture.distinct_covariances, np.sort(inputs))
    experts = Gaussians.of_distinct(mixture.weights, mixture.means[:, targets], covariances, form)
    marginal = mixture.marginal(inputs)
    gate, centre = Anchor.of(marginal), marginal.weights @ marginal.means
    spread = np.sqrt(marginal.weights @ (marginal.variances + (marginal.means - centre) ** 2))

    # Σ_yx Σ_xx⁻¹ (x − μ) is the product of the whitened covariances with the whitened input.
    left, right = (torch.from_numpy(np.ascontiguousarray(part)) for part in _cross(mixture, targets, inputs))
    slopes = (gate.whiten(right.transpose(0, 1) + gate.means)).transpose(0, 1)
    parts = {"loadings": left, "slopes": slopes.contiguous(), "spread": torch.from_numpy(spread)}
    return Anchor.of(experts).parts() | gate.parts(_GATE) | parts


def _cross(mixture: Gaussians, targets: ndarray, inputs: ndarray) -> tuple[ndarray, ndarray]:
    """Factors, (targets, q) and (K, q, inputs), of the covariances between the targets and the inputs."""
    if isinstance(form := mixture.form, LowRank):
        return form.basis[targets], mixture.covariances @ form.basis[inputs].T
    if not form.correlated:
        return np.zeros((len(targets), 0)), np.zeros((len(mixture), 0, len(inputs)))
    return np.eye(len(targets)), mixture.matrices[:, targets[:, None], inputs]


def experts_at(parts: dict[str, Tensor], inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For inputs on the warped scale, (..., p): those standardised, the gates, (..., K), and the moves of the
    targets' means, (..., K, d)."""
    gate = Anchor.of_parts(parts, _GATE)
    origin = parts[_GATE + "origin"]
    inputs = (inputs - origin).to(origin)
    white = gate.whiten(inputs[..., None, :])
    with torch.autocast(inputs.device.type, enabled=False):
        factors = torch.einsum("...kp,kqp->...kq", white, parts["slopes"])
        moves = factors @ parts["loadings"].T
    standard = ((inputs - gate.shared.centre) / parts["spread"]).clamp(-_FARTHEST, _FARTHEST)
    return standard, -white.square().sum(-1) / 2 - gate.log_volumes(), moves
