"""Which of a mixture's groups a new sample holds, in what shares, and how much of it is something else."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..data.arrays import has_gaps, to_numpy
from ..data.sampling import Sample
from ..data.tally import Tally
from ..evidence.counting import Evidence, check_sample_size, weighed
from ..mixture.model import Model
from ..notices import EvidenceWarning, warn
from ..tuning.partial import LEAST_SHARE, partial_weights, refitted
from .cells import count_out, overlooked
from .gauge import Calibration, Gauge

if TYPE_CHECKING:
    import pandas as pd

_PASSES_FOR_GAPS = 4  # each leaves an absent group a fraction of the rows that draws gave it in the last
_ROWS_FOR_EVIDENCE, _COLUMNS_FOR_EVIDENCE = 32768, 144  # as in a fit, but for the widest tables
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


class _Readings(NamedTuple):
    """Of P samples."""

    means: ndarray  # (P, C): of the atoms
    cells: ndarray  # (P, cells): the share of the rows in each
    n: ndarray  # (P,)
    rows: int
    gappy: bool


def compose(
    model: Model, batches: Iterable[tuple[Tensor, Tensor]], level: str, groups: Any, n_samples: float | None = None
) -> Composition:
    gauge, (codes, names) = Gauge(model, level), _codes(groups)
    calibration, samples = gauge.calibrate(), 1 if names is None else len(names)
    check_sample_size(n_samples)
    seen = Sample(_ROWS_FOR_EVIDENCE, 0)
    readings = _read(gauge, _passing(batches, seen, n_samples is None), codes, np.tile(gauge.weights, (samples, 1)))
    evidence = Evidence(n_samples) if n_samples else weighed(seen, None)[0]
    for remark in evidence._replace(assumed=False).remarks():
        warn(remark, EvidenceWarning)
    readings = readings._replace(
        n=readings.n * (n_samples / readings.n.sum() if n_samples else evidence.serial / evidence.copies)
    )
    if names is not None and not readings.n.all():
        raise ValueError(f"The group {names[readings.n.argmin()]!r} has no row with a value and a positive weight.")

    shares, errors = _estimate(gauge, calibration, readings)
    for _ in range(_PASSES_FOR_GAPS if readings.gappy else 0):
        again = _read(gauge, batches, codes, shares)
        if again.rows != readings.rows:
            raise ValueError("Rows with gaps are read more than once: use a loader that can be restarted.")
        shares, errors = _estimate(gauge, calibration, again._replace(n=readings.n))

    if level == "cluster":
        shares, errors = (model.by_number(torch.from_numpy(part.T)).numpy().T for part in (shares, errors))
    unexplained = np.maximum(1 - shares.sum(1), 0).round(12)
    if names is None:
        return Composition(shares[0], errors[0], float(unexplained[0]), float(readings.n[0]), None, level)
    return Composition(shares, errors, unexplained, readings.n, names, level)


def _passing(batches: Iterable[tuple[Tensor, Tensor]], seen: Sample, wanted: bool) -> Iterator[tuple[Tensor, Tensor]]:
    for rows, weights in batches:
        if wanted:
            seen.update(rows[:, :_COLUMNS_FOR_EVIDENCE], weights)
        yield rows, weights


def _estimate(gauge: Gauge, calibration: Calibration, readings: _Readings) -> tuple[ndarray, ndarray]:
    """SPADES chooses the groups, and counting gives their shares and standard errors, each (P, C)."""
    means, sizes = torch.from_numpy(readings.means), torch.from_numpy(readings.n)[:, None]
    b, errors = means / gauge.norms, (calibration.grain * means / sizes).sqrt() / gauge.norms
    least = torch.from_numpy(np.minimum(LEAST_SHARE, _RARE * gauge.weights)) * gauge.norms
    omega, weights = partial_weights(gauge.objective, b, errors, least + 1e-300)
    start = to_numpy(refitted(gauge.objective, b, weights, omega) / gauge.norms) / calibration.covered
    counts = readings.cells * readings.n[:, None]
    if gauge.level == "component":
        kin = gauge.model.clusters[:, None] == gauge.model.clusters
        start = np.where((start == 0) & (start @ kin > 0), overlooked(counts, calibration.spread, start), start)
    return count_out(counts, calibration.spread, start)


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


def _read(gauge: Gauge, batches: Iterable[tuple[Tensor, Tensor]], codes: Tensor | None, guess: ndarray) -> _Readings:
    """One pass. Gaps are filled with draws, for which each sample has the shares in its row of `guess`."""
    samples, cell_count, rng = len(guess), gauge.cells.count, np.random.default_rng(0)
    tally, gappy, totals = Tally(), False, None
    for rows, weights in batches:
        own = torch.zeros_like(weights, dtype=torch.int64) if codes is None else codes[tally.rows :][: len(rows)]
        if len(own) < len(rows):
            raise ValueError(f"groups has {tally.rows + len(own)} entries, but X has more rows.")
        own, z = own.to(rows.device), gauge.model.enter(rows)
        if has_gaps(z):
            weights, gappy = weights * ~z.isnan().all(1), True
            z = gauge.filled(z, guess, own, rng)
        tally = tally.join(Tally.of(weights))

        totals = totals or [weights.new_zeros(size) for size in ((gauge.count, samples), samples * cell_count, samples)]
        values, cells = gauge.read(z)
        totals[0].scatter_add_(1, own.expand_as(values), values.mul_(weights))
        totals[1].scatter_add_(0, cells.add_(own, alpha=cell_count), weights)
        totals[2].scatter_add_(0, own, weights.square())

    if codes is not None and len(codes) != tally.rows:
        raise ValueError(f"groups has {len(codes)} entries, but X gave {tally.rows} rows.")
    tally.check()
    assert totals
    sums, counts, squares = map(to_numpy, totals)
    counts = counts.reshape(samples, -1)
    mass = counts.sum(1)
    n = mass**2 / np.maximum(squares, 1e-300) if tally.fractional else mass
    mass = np.maximum(mass, 1e-300)[:, None]
    return _Readings(sums.T / mass, counts / mass, n, tally.rows, gappy)
