"""From a mixture's distances to class probabilities that can be believed.

Gaussians in many columns are far too sure. So a component's log-odds for a row at squared distance δ are

    a · log(weight) + b · log(peak density) − c · ν · log(1 + δ / ν),

which for a = b = 1, c = ½ and a large ν is the Gaussian. These four numbers are fitted to rows that were left out.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy.optimize import minimize
from torch import Tensor

from ..clusters.labelling import added_up
from ..em.gaps import each_conditional
from ..em.gaussians import Gaussians
from ..em.rows import Rows


def terms_of(mixture: Gaussians, rows: Rows) -> Tensor:
    """Log-weights, log-peaks and squared distances, (3, K, n). The last two are over the columns that a row has."""
    means, factors = rows.tensor(mixture.means)[..., None], rows.tensor(mixture.factors)
    distances = mixture.form.distances(rows.columns.nan_to_num(), means, factors)
    constants = rows.tensor(np.stack([np.log(mixture.weights), mixture.log_peaks]))[..., None]
    terms = torch.cat([constants.expand(-1, -1, len(rows)), distances[None]])
    if len(gappy := rows.columns.isnan().any(0).nonzero()[:, 0]):
        form, factors = mixture.closed_form, rows.tensor(mixture.closed.factors)
        for span, found in each_conditional(rows[gappy], mixture):
            terms[1, :, gappy[span]] += found.log_volumes
            terms[2, :, gappy[span]] = form.whiten(factors, found.gaps).square().sum(-2)
    return terms


class Calibration(NamedTuple):
    """The logarithms of a, b, c and ν."""

    prior: float
    peak: float
    distance: float
    freedom: float

    @classmethod
    def fitted(cls, folds: list[tuple[Tensor, ndarray, Tensor]], d: int) -> "Calibration":
        """Each fold has the terms of some rows, the components' classes, and the rows' weights in each class, (C, n).

        A Gaussian prior keeps the result near its start if the rows are few, or if none is wrong.
        """
        start = np.log([1, d**-0.5, d**-0.5, d])

        def loss(values: ndarray) -> tuple[float, ndarray]:
            logs = torch.tensor(values, device=folds[0][0].device, requires_grad=True)
            total = (logs - logs.new_tensor(start)).square().sum() / 2
            for terms, owners, targets in folds:
                total = total - (_log_shares(logs, terms, owners, len(targets)) * targets).sum()
            return float(total.detach()), torch.autograd.grad(total, logs)[0].cpu().numpy()

        with torch.inference_mode(False), torch.enable_grad():
            return cls(*minimize(loss, start, jac=True, method="L-BFGS-B", tol=1e-4).x.tolist())

    def log_shares(self, terms: Tensor, owners: ndarray, count: int) -> Tensor:
        """The log-probabilities of `count` classes, (C, n), whose components are given by their `owners`, (K,)."""
        return _log_shares(terms.new_tensor(self), terms, owners, count)


def _log_shares(logs: Tensor, terms: Tensor, owners: ndarray, count: int) -> Tensor:
    a, b, c, freedom = logs.exp()
    odds = a * terms[0] + b * terms[1] - c * freedom * (terms[2] / freedom).log1p()
    shares = added_up(odds.softmax(0), owners)
    return torch.nn.functional.pad(shares, (0, 0, 0, count - len(shares))).clamp(1e-300, 1).log()
