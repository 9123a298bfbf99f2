"""Which of a mixture's groups a new sample holds, in what shares, and how much of it is something else."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..data.arrays import to_numpy
from ..data.tally import Tally
from ..mixture.model import Model
from ..tuning.partial import LEAST_SHARE, partial_weights, refitted
from .cells import count_out
from .gauge import Gauge

if TYPE_CHECKING:
    import pandas as pd

_RARE = 0.25  # a group that was rare in the fit is reported from this share of its weight there


@dataclass(frozen=True, eq=False)
class Composition:
    """With `groups`, each array has one more axis in front, in the order of `groups`."""

    shares: ndarray  # exactly 0 for what is absent
    errors: ndarray  # standard errors
    unexplained: Any  # the share of rows that come from none
    n: Any  # the sample size
    groups: ndarray | None
    level: str

    def to_frame(self) -> "pd.DataFrame":
        """A row for each group: the shares, `unexplained`, `n`, and the standard errors."""
        import pandas as pd

        names = [f"{self.level}_{j}" for j in range(self.shares.shape[-1])]
        parts = np.atleast_2d(self.shares), self.unexplained, self.n, np.atleast_2d(self.errors)
        index = None if self.groups is None else pd.Index(self.groups, name="group")
        return pd.DataFrame(np.column_stack(parts), index, [*names, "unexplained", "n", *(f"{x}_error" for x in names)])


def compose(model: Model, batches: Iterable[tuple[Tensor, Tensor]], level: str, groups: Any) -> Composition:
    gauge = Gauge(model, level)
    codes, names = _codes(groups)
    sums, counts, n = _gather(gauge, batches, codes, 1 if names is None else len(names))
    if names is not None and not n.all():
        raise ValueError(f"Every sample_weight of the group {names[n.argmin()]!r} is zero.")
    spread, grain, covered = gauge.calibrate()
    means, sizes = torch.from_numpy(sums), torch.from_numpy(n)[:, None]
    b, errors = means / gauge.norms, (grain * means / sizes).sqrt() / gauge.norms
    least = torch.from_numpy(np.minimum(LEAST_SHARE, _RARE * gauge.weights)) * gauge.norms
    omega, weights = partial_weights(gauge.objective, b, errors, least + 1e-300)
    start = to_numpy(refitted(gauge.objective, b, weights, omega) / gauge.norms) / covered
    shares, errors_of_shares = count_out(counts * n[:, None], spread, start)
    unexplained = np.maximum(1 - shares.sum(1), 0).round(12)
    if names is None:
        return Composition(shares[0], errors_of_shares[0], float(unexplained[0]), float(n[0]), None, level)
    return Composition(shares, errors_of_shares, unexplained, n, names, level)


def _codes(groups: Any) -> tuple[Tensor | None, ndarray | None]:
    """Each row's group as a number, and the groups' names in sorted order."""
    if groups is None:
        return None, None
    import pandas as pd

    groups = to_numpy(groups) if isinstance(groups, Tensor) else groups
    if np.ndim(groups) != 1:
        raise ValueError(f"groups must have one entry for each row, but its shape is {np.shape(groups)}.")
    codes, names = pd.factorize(pd.Series(groups), sort=True)
    if (codes < 0).any():
        raise ValueError(f"groups has no value in row {codes.argmin()}.")
    return torch.from_numpy(codes), np.asarray(names)


def _gather(
    gauge: Gauge, batches: Iterable[tuple[Tensor, Tensor]], codes: Tensor | None, samples: int
) -> tuple[ndarray, ndarray, ndarray]:
    """One pass. For each sample: the atoms' means, (P, C), the cells' shares, (P, cells), and its size, (P,)."""
    tally, totals = Tally(), None
    for rows, weights in batches:
        own = torch.zeros_like(weights, dtype=torch.int64) if codes is None else codes[tally.rows :][: len(rows)]
        own, tally = own.to(rows.device), tally.join(Tally.of(weights))
        if len(own) < len(rows):
            raise ValueError(f"groups has {tally.rows - len(rows) + len(own)} entries, but X has more rows.")
        if totals is None:
            totals = [
                weights.new_zeros(shape) for shape in ((gauge.count, samples), samples * gauge.cells.count, samples)
            ]
        values, cells = gauge.read(rows.double())
        totals[0].scatter_add_(1, own.expand_as(values), values.mul_(weights))
        totals[1].scatter_add_(0, cells.add_(own, alpha=gauge.cells.count), weights)
        totals[2].scatter_add_(0, own, weights.square())
    tally.check()
    assert totals
    if codes is not None and len(codes) != tally.rows:
        raise ValueError(f"groups has {len(codes)} entries, but X has {tally.rows} rows.")
    sums, counts, squares = map(to_numpy, totals)
    mass = counts.reshape(samples, -1).sum(1, keepdims=True)
    n = mass[:, 0] ** 2 / np.maximum(squares, 1e-300) if tally.fractional else mass[:, 0]
    return sums.T / np.maximum(mass, 1e-300), counts.reshape(samples, -1) / np.maximum(mass, 1e-300), n
