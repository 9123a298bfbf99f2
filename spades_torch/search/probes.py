"""Cheap looks at the rows that tell the search where it must try harder."""

import math

import numpy as np
import torch
from numpy import ndarray
from scipy.special import digamma, gammaln
from torch import Tensor
from torch.nn.functional import normalize

from ..data.arrays import to_numpy
from ..em.gaussians import Gaussians
from ..em.problem import Fit, Problem
from ..em.rows import Rows

_PROBES = 16
_ENOUGH = 2.0  # chance gives 1, and a blend gains nothing near that

_UNEVEN = 0.02  # in the variance of log-lengths²; volumes of their own would gain a quarter of it for each column
_CLUMP_PROBES = 48  # rows from all over, and as many of those that the mixture explains worst
_FALSE_CLUMPS = 0.01  # at most this share of Gaussian data show a clump

_WIDEST_CURVES = 3  # in more columns, neighbours are too far apart to tell
_PROBED_ROWS = 128  # whose neighbours are sought; the estimate is then good to about 0.06 nats
_NEIGHBOUR = 3
_MOST_ROWS = 5000  # with more, even a few components gain enough from a curve for the moves to follow it
_MISSED = 0.3  # nats a row

_MANY_COLUMNS = 8  # fewer cannot drown a group in noise
_FREQUENCIES = (1.5, 2.5, 3.5)  # in inverse widths of a column; two to five groups along it show at one of them
_TESTED_ROWS = 3000
_BY_CHANCE = 10.0  # plus log d; the statistic of a Gaussian column is a sum of three exponentials of mean at most 1
_MINORITY = 1 / 3


class Residuals:
    """Each row less the mean of its likeliest component, whitened by that component. A gap counts as 0."""

    def __init__(self, rows: Rows, mixture: Gaussians) -> None:
        density, shares = rows.posterior(mixture)
        labels, order = shares.max(0).indices.sort(stable=True)
        means, factors = rows.tensor(mixture.means), rows.tensor(mixture.factors).expand(len(mixture), -1, -1)
        pieces = zip(order.split(labels.bincount(minlength=len(mixture)).tolist()), means, factors)
        gaps = (((rows.columns[:, own] - mean[:, None]).nan_to_num_(), factor) for own, mean, factor in pieces)
        self.white = torch.cat([mixture.form.whiten(factor, gap).float() for gap, factor in gaps], 1)
        self.density, self.weights = density[order], (rows.weights[order] / rows.weights.sum()).float()

    def correlated(self, rng: np.random.Generator) -> bool:
        """Whether n ρ², averaged over all pairs of columns, is well above chance.

        For the correlation matrix C and random signs v, ‖(C − I) v‖² has mean Σ ρ², and costs n × d.
        """
        d, residuals = len(self.white), self.white * self.weights.sqrt()
        lengths = residuals.norm(dim=1, keepdim=True)
        residuals /= lengths.clamp(min=1e-9)
        probes = torch.from_numpy(rng.choice([-1.0, 1.0], (d, _PROBES))).to(residuals) * (lengths > 1e-9)
        squares = float((residuals @ (residuals.T @ probes) - probes).square().sum()) / _PROBES
        return squares / (d * (d - 1)) / float(self.weights @ self.weights) > _ENOUGH

    def uneven(self) -> bool:
        """Whether the rows' lengths vary more than a Gaussian's do, as with heavy tails."""
        logs = self.white.square().sum(0).clamp(min=1e-30).log()
        return float(self.weights @ (logs - self.weights @ logs).square()) > 2 / len(self.white) + _UNEVEN

    def clumped(self) -> bool:
        """Whether some rows lie in the same direction from their means far more exactly than chance allows.

        In many columns a Gaussian's rows point all ways. Those of a small group that has no component do not.
        """
        (d, n), directions = self.white.shape, normalize(self.white, dim=0)
        spread = torch.arange(0, n, max(1, n // _CLUMP_PROBES), device=directions.device)
        probes = torch.cat([spread, self.density.topk(min(_CLUMP_PROBES, n), largest=False).indices])
        cosines = (directions[:, probes].T @ directions).scatter_(1, probes[:, None], 0)
        surprise = -(d - 1) / 2 * math.log(max(1 - float(cosines.max()) ** 2, 1e-6))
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


def busy_columns(rows: Rows) -> ndarray | None:
    """The columns that are not Gaussian, if they are a few among many. Groups in those would drown in the others."""
    d = len(rows.columns)
    if d < _MANY_COLUMNS:
        return None
    rows = rows.every(max(1, len(rows) // _TESTED_ROWS))
    columns, shares = rows.columns.float().nan_to_num(), rows.weights.float() * ~rows.columns.isnan()
    shares /= shares.sum(1, keepdim=True).clamp(min=1e-30)

    def mean(values: Tensor) -> Tensor:
        return torch.linalg.vecdot(values, shares)

    centred = columns - mean(columns)[:, None]
    z = centred / mean(centred.square()).sqrt().clamp(min=1e-30)[:, None]
    misfit = z.new_zeros(d)
    for t in _FREQUENCIES:  # the characteristic function against a Gaussian's
        misfit += (mean((t * z).cos()) - math.exp(-t * t / 2)).square() + mean((t * z).sin()).square()
    busy = np.flatnonzero(to_numpy(misfit / mean(shares)) > _BY_CHANCE + math.log(d))
    return busy if 0 < len(busy) <= _MINORITY * d else None
