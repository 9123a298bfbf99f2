"""Tests of whether a mixture has left anything in the rows."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..em.gaussians import Gaussians
from ..em.rows import Rows

_PROBES = 48  # random directions; and rows from all over, with as many that the mixture explains worst
_UNEVEN = 0.02  # in the variance of log-lengths²; volumes of their own would gain a quarter of it for each column
_WAVES = (1.5, 2.5, 3.5)  # in inverse widths of a column; two to five groups along it show at one of these
_BY_CHANCE = 10.0  # in nats, beyond the logarithm of the number of tests

_MOST_ROWS = 5000


def leaves_only_noise(rows: Rows, mixture: Gaussians, rng: np.random.Generator) -> bool:
    """Whether the rows, each whitened by its likeliest component, look like independent normal values.

    No freer structure could then gain anything. A gap counts as 0.
    """
    density, shares = rows.posterior(mixture)
    labels, order = shares.max(0).indices.sort(stable=True)
    means, factors = rows.tensor(mixture.means), rows.tensor(mixture.factors).expand(len(mixture), -1, -1)
    pieces = zip(order.split(labels.bincount(minlength=len(mixture)).tolist()), means, factors)
    gaps = (((rows.columns[:, own] - mean[:, None]).nan_to_num_(), factor) for own, mean, factor in pieces)
    white = torch.cat([mixture.form.whiten(factor, gap).float() for gap, factor in gaps], 1)
    weights = (rows.weights[order] / rows.weights.sum()).float()
    if _correlated(white, weights, rng) or _clumped(white, density[order]) or busy_columns(white, weights).any():
        return False
    logs = white.square().sum(0).clamp(min=1e-30).log()
    return float(weights @ (logs - weights @ logs).square()) < 2 / len(white) + _UNEVEN


def _correlated(white: Tensor, weights: Tensor, rng: np.random.Generator) -> bool:
    """Whether n ρ², averaged over all pairs of columns, is twice what chance gives.

    For the correlation matrix C and random signs v, ‖(C − I) v‖² has mean Σ ρ², and costs n × d.
    """
    d, residuals = len(white), normalize(white * weights.sqrt(), dim=1)
    signs = torch.from_numpy(rng.choice([-1.0, 1.0], (d, _PROBES))).to(residuals)
    squares = float((residuals @ (residuals.T @ signs) - signs).square().sum()) / _PROBES
    return squares / (d * (d - 1)) > 2 * float(weights @ weights)


def _clumped(white: Tensor, density: Tensor) -> bool:
    """Whether some rows point the same way far more exactly than chance allows, as those of a small group do."""
    (d, n), directions = white.shape, normalize(white, dim=0)
    spread = torch.arange(0, n, max(1, n // _PROBES), device=white.device)
    probes = torch.cat([spread, density.topk(min(_PROBES, n), largest=False).indices])
    cosines = (directions[:, probes].T @ directions).scatter_(1, probes[:, None], 0)
    return (
        -(d - 1) / 2 * math.log(max(1 - float(cosines.max()) ** 2, 1e-6)) > math.log(cosines.numel()) + _BY_CHANCE / 2
    )


def busy_columns(columns: Tensor, weights: Tensor) -> Tensor:
    """Which of the columns, (d, n), are not Gaussian, if those are a few. Groups in them would drown in the others.

    The test compares characteristic functions.
    """
    stride = max(1, len(weights) // _MOST_ROWS)
    z, shares = columns[:, ::stride].float(), (weights[::stride] / weights[::stride].sum()).float()
    z = z - (z @ shares)[:, None]
    z /= (z.square() @ shares).sqrt().clamp(min=1e-30)[:, None]
    misfits = (((t * z).cos() @ shares - math.exp(-t * t / 2)) ** 2 + ((t * z).sin() @ shares) ** 2 for t in _WAVES)
    busy = torch.stack([*misfits]).sum(0) > (_BY_CHANCE + math.log(len(z))) * (shares @ shares)
    return busy & (busy.sum() <= len(busy) / 3)
