"""Tests of whether a mixture has left anything in the rows."""

import math

import numpy as np
import torch
from scipy.special import digamma, gammaln
from torch import Tensor

from ..em.problem import Fit, Problem

_WAVES = (1.5, 2.5, 3.5)  # in inverse widths of a column; two to five groups along it show at one of these
_BY_CHANCE = 10.0  # in nats, beyond the logarithm of the number of tests

_WIDEST_CURVES = 3  # in more columns, neighbours are too far apart to tell
_PROBED_ROWS = 128  # whose neighbours are sought; the estimate is then good to about 0.06 nats
_NEIGHBOUR = 3
_MOST_ROWS = 5000  # with more, even a few components gain enough from a curve for the moves to follow it
_MISSED = 0.3  # nats a row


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


def hides_curves(problem: Problem, fit: Fit) -> bool:
    """Whether a nearest-neighbour estimate of the log-density (Kozachenko and Leonenko) is far above the fit's.

    Arms of a spiral look like one cloud until K is so large that each component lies within one arm, so no small move
    leads there. The distances between neighbouring rows give them away.
    """
    rows = (
        problem.rows[(~problem.rows.columns.isnan().any(0)).nonzero()[:, 0]] if problem.rows.most_gaps else problem.rows
    )
    d, n = problem.dim, len(rows)
    if not (2 <= d <= _WIDEST_CURVES and _PROBED_ROWS <= n <= _MOST_ROWS):
        return False
    probes = rows[rows.tensor(np.linspace(0, n - 1, _PROBED_ROWS).astype(int))]
    distances = torch.cdist(probes.columns.T, rows.columns.T).topk(_NEIGHBOUR + 1, largest=False).values[:, -1]
    distances = distances.clamp(min=math.sqrt(problem.limits.floor.max()))
    log_ball = d / 2 * math.log(math.pi) - gammaln(d / 2 + 1)
    observed = digamma(_NEIGHBOUR) - digamma(n) - log_ball - d * distances.log()
    return float((observed - probes.log_density(fit.mixture)).mean()) > _MISSED
