"""Groups that lie across the long directions which they share, such as size, brightness or the depth of a count.

Cuts by distance slice all groups along those directions, and a shared matrix that is pooled from the slices takes the
gaps between the groups for spread. So the leading axes are given one length, and a tied mixture is fitted on them.
"""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import one_hot

from ..data.arrays import to_numpy
from ..em.forms.spikes import like
from ..neighbours.hierarchy import Hierarchy, ward_groups
from .scatters import eigen

MOST_GROUPS = 32  # they are enough to bare the shared matrix, after which splits find any others
_ROWS_A_GROUP = 25  # with fewer, EM parts the groups that it was given, whichever they are
_MOST_ROWS = 4096  # over a hundred for each group, which is enough for a start
_STEPS = 30  # of EM. Groups that show only faintly at first need so many to come out.
_RIDGE = 0.02  # of the total variance, so that no direction is ever certain


def on_long_axes(values: Tensor, evidence: Tensor, noise: ndarray) -> Tensor:
    """The rows, (n, d), on the q axes that are longer than noise would make them. `noise`, (d,), are its widths."""
    rows, shares, n = _sample(values, evidence)
    widths, d = like(rows, noise), len(noise)
    variances, axes = _principal_axes((rows - shares @ rows) / widths, shares)
    lengths = to_numpy(variances)
    rest = lengths[::-1].cumsum()[::-1] / (d - np.arange(len(lengths)))
    count = int((lengths > rest * (1 + math.sqrt(d / n)) ** 2).argmin())  # Marchenko and Pastur's edge
    return values @ (axes[:count] / widths).T


def sphered_groups(places: Tensor, evidence: Tensor) -> Tensor:
    """A label for each row, (n,), from its `places` on some axes, (n, q)."""
    rows, shares, n = _sample(places, evidence)
    count = min(MOST_GROUPS, int(min(n, len(rows)) // _ROWS_A_GROUP))
    if count < 2 or not places.shape[1]:
        return torch.zeros_like(evidence, dtype=torch.int64)

    centre = shares @ rows
    variances, axes = _principal_axes(rows - centre, shares)
    view = axes[variances > 0].T / variances[variances > 0].sqrt()
    white = (rows - centre) @ view
    masses = one_hot(Hierarchy.of(white.float(), shares).cut(count)).T * shares
    for _ in range(_STEPS):
        masses = _log_odds(white, white, masses).softmax(0) * shares
    labels = _log_odds((places - centre) @ view, white, masses).argmax(0)
    return like(labels, _merged(white, masses, n))[labels]


def _sample(values: Tensor, evidence: Tensor) -> tuple[Tensor, Tensor, float]:
    """Some of the rows, their shares, and the independent rows that they are."""
    stride = math.ceil(len(values) / _MOST_ROWS)
    return values[::stride], evidence[::stride] / evidence[::stride].sum(), float(evidence[::stride].sum())


def _principal_axes(centred: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """The variances, (r,), largest first, and their axes, (r, d)."""
    variances, axes = eigen(centred * shares.sqrt()[:, None])
    assert axes is not None
    return variances, axes


def _moments(white: Tensor, masses: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The groups' shares, (K, 1), their means, (K, q), and the covariance within them, (q, q)."""
    shares = masses.sum(1, keepdim=True).clamp(min=1e-300)
    means = masses @ white / shares
    total = torch.eye(white.shape[1], dtype=white.dtype, device=white.device) * (1 + _RIDGE)
    return shares, means, total - means.T @ (shares * means)


def _log_odds(rows: Tensor, white: Tensor, masses: Tensor) -> Tensor:
    """Of each group at these rows, (K, n), under the tied mixture that the `masses` of the `white` rows give."""
    shares, means, within = _moments(white, masses)
    slopes = torch.linalg.solve(within, means.T).T
    return torch.addmm(shares.log() - (slopes * means).sum(1, keepdim=True) / 2, slopes, rows.T)


def _merged(white: Tensor, masses: Tensor, n: float) -> ndarray:
    """Each group's number in the cut of their Ward tree that has the best BIC, (K,)."""
    shares, means, within = map(to_numpy, _moments(white, masses))
    places = np.linalg.solve(np.linalg.cholesky(within), means.T).T

    def score(groups: ndarray) -> float:
        members = np.eye(groups.max() + 1)[groups].T * shares.T
        sizes = members.sum(1)
        gaps = (places - (members @ places / sizes[:, None])[groups]) * np.sqrt(shares)
        misfit = np.linalg.slogdet(np.eye(len(gaps)) + gaps @ gaps.T)[1] - 2 * sizes @ np.log(sizes)
        return float(n * misfit + len(sizes) * (places.shape[1] + 1) * math.log(n))

    return min((ward_groups(places, shares[:, 0], k) for k in range(1, len(places) + 1)), key=score)
