"""Starts for groups that distances do not show. Each is a partition of the rows after whitening.

Groups can share long directions, such as size or brightness, along which k-means would slice them all. They can lie
apart along one direction of many that look alike. Or they can share their mean, and differ only in scale.
"""

import math
from functools import cached_property

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import one_hot

from ..data.arrays import to_numpy
from ..em.forms.spikes import like
from ..em.rows import Rows
from .hierarchy import Hierarchy, ward_groups
from .metric import REMOTE, nearest

MOST_GROUPS = 32  # they are enough to bare a shared matrix, after which splits find any others
_ROWS_A_GROUP = 25  # with fewer, EM parts the groups that it was given, whichever they are
_ROWS_A_COLUMN = 10  # with fewer, only the axes that are longer than noise are whitened
_MOST_ROWS = 8192  # that are looked at; a quarter of them in few columns
_STEPS = 30  # of EM. Groups that show only faintly at first need so many to come out.
_RIDGE = 0.02  # of the total variance, so that no direction is ever certain


class Sphered:
    """Rows without gaps, whitened.

    With few rows, or if the widths of the `noise` are given, (d,), only the axes that are longer than noise are kept.
    """

    def __init__(self, rows: Rows, noise: ndarray | None = None) -> None:
        values, evidence = rows.columns.T.clamp(-REMOTE, REMOTE), rows.weights / rows.extras[1]
        values = values if noise is None else values / like(values, noise)
        d = values.shape[1]
        self.stride = stride = math.ceil(len(values) / min(_MOST_ROWS, max(_MOST_ROWS // 4, _ROWS_A_COLUMN**2 * d)))
        self.shares = evidence[::stride] / evidence[::stride].sum()
        self.n = n = min(float(evidence[::stride].sum()), len(self.shares))
        values = values - self.shares @ values[::stride]
        variances, axes = torch.linalg.eigh((values[::stride].T * self.shares) @ values[::stride])
        lengths = to_numpy(variances)[::-1].clip(1 / REMOTE**2)
        rest = lengths[::-1].cumsum()[::-1] / (d - np.arange(d))
        long = int((lengths > rest * (1 + math.sqrt(d / n)) ** 2).argmin())  # Marchenko and Pastur's edge
        self.kept = int((lengths > lengths[0] / REMOTE**2).sum()) if noise is None and n > _ROWS_A_COLUMN * d else long
        lengths[self.kept :] = rest[min(self.kept, d - 1)]
        self.white = (values @ (axes.flip(1) * like(axes, lengths**-0.5))).float()

    def by_radius(self) -> Tensor:
        """Labels, (n,), by the quartiles of the Mahalanobis distance."""
        return self.white.square().sum(1).argsort().argsort() * 4 // len(self.white)

    @cached_property
    def by_tied_groups(self) -> Tensor:
        """Labels, (n,), by EM from Ward's groups."""
        count, white = min(MOST_GROUPS, int(self.n // _ROWS_A_GROUP)), self.white[:, : self.kept]
        if count < 2 or not self.kept:
            return torch.zeros(len(white), dtype=torch.int64, device=white.device)
        some, shares = white[:: self.stride].contiguous(), self.shares.float()
        few = slice(None, None, len(some) // (count * _ROWS_A_GROUP))
        tree = Hierarchy.of(some[few], self.shares[few])
        masses = one_hot(nearest(some, tree.centres(tree.cut(count))[0])[1]).T * shares
        for _ in range(_STEPS):
            masses = _log_odds(some, some, masses).softmax(0) * shares
        labels = _log_odds(white, some, masses).argmax(0)
        return like(labels, _merged(some.double(), masses.double(), self.n))[labels]


def _moments(white: Tensor, masses: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The groups' shares, (K, 1), their means, (K, q), and the covariance within them, (q, q)."""
    shares = masses.sum(1, keepdim=True).clamp(min=1e-30)
    means = masses @ white / shares
    total = torch.eye(white.shape[1], dtype=white.dtype, device=white.device) * (1 + _RIDGE)
    return shares, means, total - means.T @ (shares * means)


def _log_odds(rows: Tensor, white: Tensor, masses: Tensor) -> Tensor:
    """Of each group at these rows, (K, n), under the tied mixture that the `masses` of the `white` rows give."""
    shares, means, within = _moments(white, masses)
    slopes = torch.linalg.solve_ex(within, means.T).result.T
    return torch.addmm(shares.log() - (slopes * means).sum(1, keepdim=True) / 2, slopes, rows.T)


def _merged(white: Tensor, masses: Tensor, n: float) -> ndarray:
    """Each group's number in the cut of their Ward tree that has the best BIC, (K,)."""
    shares, means, within = map(to_numpy, _moments(white, masses))
    variances, axes = np.linalg.eigh(within)
    places = means @ axes / np.sqrt(variances.clip(_RIDGE / 2))

    def score(groups: ndarray) -> float:
        members = np.eye(groups.max() + 1)[groups].T * shares.T
        sizes = members.sum(1)
        gaps = (places - (members @ places / sizes[:, None])[groups]) * np.sqrt(shares)
        misfit = np.linalg.slogdet(np.eye(len(gaps)) + gaps @ gaps.T)[1] - 2 * sizes @ np.log(sizes)
        return float(n * misfit + len(sizes) * (places.shape[1] + 1) * math.log(n))

    return min((ward_groups(places, shares[:, 0], k) for k in range(1, len(places) + 1)), key=score)
