"""Tell whether wide data need dense covariances, without forming a d × d matrix."""

import numpy as np

from ..em.gaussians import Gaussians
from ..em.rows import Rows

_PROBES = 16
_ENOUGH = 2.0  # chance gives 1, and dense covariances pay for themselves from about log n


def correlated(rows: Rows, mixture: Gaussians, rng: np.random.Generator) -> bool:
    """Whether n ρ², averaged over all pairs of columns within components, is well above chance.

    For the correlation matrix C and random signs v, ‖(C − I) v‖² has mean Σ ρ², and costs n × d.
    """
    d, labels = mixture.dim, rows.posterior(mixture)[1].max(0).indices
    weights = rows.weights / rows.weights.sum()
    means, widths = rows.tensor(mixture.means.T), rows.tensor(mixture.variances.T**0.5)
    residuals = (rows.columns - means[:, labels]) / widths[:, labels]
    residuals *= weights.sqrt()
    lengths = residuals.norm(dim=1, keepdim=True)
    residuals /= lengths.clamp(min=1e-9)
    probes = rows.tensor(rng.choice([-1.0, 1.0], (d, _PROBES))) * (lengths > 1e-9)
    squares = float((residuals @ (residuals.T @ probes) - probes).square().sum()) / _PROBES
    return squares / (d * (d - 1)) / float(weights @ weights) > _ENOUGH
