"""Tell whether the rows lie on curves that a fit has smoothed over.

Arms of a spiral look like one cloud until K is so large that each component lies within one arm, so no small move
leads there. The distances between neighbouring rows give them away.
"""

import math

import numpy as np
import torch
from scipy.special import digamma, gammaln

from ..em.problem import Fit, Problem

WIDEST = 3  # in more columns, neighbours are too far apart to tell
_PROBES = 128  # rows whose neighbours are sought; the estimate is then good to about 0.06 nats
_NEIGHBOUR = 3
_MOST_ROWS = 5000  # with more, even a few components gain enough from a curve for the moves to follow it
_MISSED = 0.3  # nats a row


def hides_curves(problem: Problem, fit: Fit) -> bool:
    """Whether a nearest-neighbour estimate of the log-density (Kozachenko and Leonenko) is far above the fit's."""
    rows, d, n = problem.rows, problem.dim, len(problem.rows)
    if not (2 <= d <= WIDEST and _PROBES <= n <= _MOST_ROWS):
        return False
    probes = rows[rows.tensor(np.linspace(0, n - 1, _PROBES).astype(int))]
    distances = torch.cdist(probes.columns.T, rows.columns.T).topk(_NEIGHBOUR + 1, largest=False).values[:, -1]
    distances = distances.clamp(min=math.sqrt(problem.limits.floor.max()))
    log_ball = d / 2 * math.log(math.pi) - gammaln(d / 2 + 1)
    observed = digamma(_NEIGHBOUR) - digamma(n) - log_ball - d * distances.log()
    return float((observed - probes.log_density(fit.mixture)).mean()) > _MISSED
