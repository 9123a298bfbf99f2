"""Cheap looks at the rows that tell the search where it must try harder."""

import math

import numpy as np
import torch
from scipy.special import digamma, gammaln
from torch.nn.functional import normalize

from ..em.gaussians import Gaussians
from ..em.problem import Fit, Problem
from ..em.rows import Rows

_PROBES = 16
_ENOUGH = 2.0  # chance gives 1, and a blend gains nothing near that

_CLUMP_PROBES = 48  # rows from all over, and as many of those that the mixture explains worst
_FALSE_CLUMPS = 0.01  # at most this share of Gaussian data show a clump

_WIDEST_CURVES = 3  # in more columns, neighbours are too far apart to tell
_PROBED_ROWS = 128  # whose neighbours are sought; the estimate is then good to about 0.06 nats
_NEIGHBOUR = 3
_MOST_ROWS = 5000  # with more, even a few components gain enough from a curve for the moves to follow it
_MISSED = 0.3  # nats a row


def correlated(rows: Rows, mixture: Gaussians, rng: np.random.Generator) -> bool:
    """Whether wide data need correlations: whether n ρ², averaged over all pairs of columns within components,
    is well above chance.

    For the correlation matrix C and random signs v, ‖(C − I) v‖² has mean Σ ρ², and costs n × d.
    """
    d, labels = mixture.dim, rows.posterior(mixture)[1].max(0).indices
    weights = rows.weights / rows.weights.sum()
    means, widths = rows.tensor(mixture.means.T), rows.tensor(mixture.variances.T**0.5)
    residuals = ((rows.columns - means[:, labels]) / widths[:, labels]).nan_to_num_()
    residuals *= weights.sqrt()
    lengths = residuals.norm(dim=1, keepdim=True)
    residuals /= lengths.clamp(min=1e-9)
    probes = rows.tensor(rng.choice([-1.0, 1.0], (d, _PROBES))) * (lengths > 1e-9)
    squares = float((residuals @ (residuals.T @ probes) - probes).square().sum()) / _PROBES
    return squares / (d * (d - 1)) / float(weights @ weights) > _ENOUGH


def clumped(rows: Rows, mixture: Gaussians) -> bool:
    """Whether some rows lie in the same direction from their means far more exactly than chance allows.

    In many columns a Gaussian's rows point all ways. Those of a small group that has no component do not.
    """
    density, shares = rows.posterior(mixture)
    labels, order = shares.max(0).indices.sort(stable=True)
    gaps = (rows.columns[:, order] - rows.tensor(mixture.means.T)[:, labels]).nan_to_num_()
    factors = rows.tensor(mixture.factors).expand(len(mixture), -1, -1)
    pieces = gaps.split(labels.bincount(minlength=len(mixture)).tolist(), 1)
    directions = normalize(torch.cat([mixture.form.whiten(*own).float() for own in zip(factors, pieces)], 1), dim=0)

    spread = torch.arange(0, len(rows), max(1, len(rows) // _CLUMP_PROBES), device=order.device)
    probes = torch.cat([spread, density[order].topk(min(_CLUMP_PROBES, len(rows)), largest=False).indices])
    cosines = (directions[:, probes].T @ directions).scatter_(1, probes[:, None], 0)
    surprise = -(mixture.dim - 1) / 2 * math.log(max(1 - float(cosines.max()) ** 2, 1e-6))
    return surprise > math.log(cosines.numel() / _FALSE_CLUMPS)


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
