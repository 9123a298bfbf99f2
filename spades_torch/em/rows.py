"""Weighted rows on their device, and what a mixture can ask of them."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..compiled.gaussian import TILE
from ..data.arrays import has_gaps, to_numpy
from .expectation import NOTHING, Sums, expect
from .forms import DIAGONAL, Estimable
from .forms.spikes import like
from .gaussians import Gaussians

_JOB_ROWS = 1024  # fewer rows are not worth a job of their own
_MOST_JOBS = 8


@dataclass(frozen=True, eq=False)
class Moments:
    """What an E-step learnt about K components."""

    likelihoods: ndarray  # (2,), or (J, 2) for a batch of trials; see `Sums`
    counts: ndarray  # (K,)
    inflation: ndarray  # (K,): how many rows of the data each sampled row of a component stands for
    means: ndarray  # (K, d)
    scatter: ndarray  # about those means
    form: Estimable  # of the scatter

    @classmethod
    def of(cls, sums: Sums, mixture: Gaussians, form: Estimable) -> "Moments":
        """From sums whose jobs, laid end to end, have the components of `mixture`."""
        k, d = mixture.means.shape
        counts, inflated = sums.counts.reshape(k, 2).T + 1e-100
        first = sums.first.reshape(k, d)
        shift = first / counts[:, None]
        recentring = form.outer(first, shift)
        scatter = sums.second.reshape(recentring.shape) - recentring
        return cls(sums.likelihoods, counts, inflated / counts, mixture.means + shift, scatter, form)

    def __getitem__(self, index: ndarray) -> "Moments":
        counts, inflation, means, scatter = (p[index] for p in (self.counts, self.inflation, self.means, self.scatter))
        return Moments(self.likelihoods, counts, inflation, means, scatter, self.form)

    def scatter_in(self, form: Estimable) -> ndarray:
        return form.converted(self.scatter, self.form)

    @property
    def evidence(self) -> ndarray:
        """The number of independent rows behind each component, (K,)."""
        return self.counts / self.inflation


class Rows:
    """Rows as `columns`, (d, n), with `extras`, (3, n): weights, inflation and background log-density.

    NaN marks a gap, and no row has more than `most_gaps`.
    """

    def __init__(self, columns: Tensor, extras: Tensor, most_gaps: int) -> None:
        self.columns, self.extras, self.most_gaps = columns.contiguous(), extras.contiguous(), most_gaps
        # The cuts depend on n alone, so that the number of threads does not change how sums are rounded.
        n = len(self)
        pieces = min(_MOST_JOBS, max(1, n // _JOB_ROWS // 2 * 2), max(1, 2**21 // len(columns) ** 2))
        cuts = np.minimum(np.arange(pieces + 1) * (-(-n // (pieces * TILE)) * TILE), n)
        self._jobs = np.stack([cuts[:-1], cuts[1:], np.zeros(pieces, np.int64)], 1)

    @classmethod
    def of(
        cls,
        rows: Tensor,
        weights: Tensor | None = None,
        inflation: Tensor | None = None,
        background: Tensor | float = NOTHING,
    ) -> "Rows":
        extras = rows.new_ones(3, len(rows), dtype=torch.float64)
        extras[2] = background
        for place, values in enumerate((weights, inflation)):
            if values is not None:
                extras[place] = values
        return cls(rows.T.double(), extras, int(rows.isnan().sum(1).max()) if has_gaps(rows) else 0)

    def __len__(self) -> int:
        return self.columns.shape[1]

    def __getitem__(self, index: Tensor) -> "Rows":
        columns, extras = (part.gather(1, index.expand(len(part), -1)) for part in (self.columns, self.extras))
        return Rows(columns, extras, self.most_gaps)

    @property
    def weights(self) -> Tensor:
        return self.extras[0]

    def every(self, stride: int) -> "Rows":
        return Rows(self.columns[:, ::stride], self.extras[:, ::stride], self.most_gaps)

    def with_background(self, level: float) -> "Rows":
        return self.with_extras(torch.cat([self.extras[:2], torch.full_like(self.extras[2:], level)]))

    def with_extras(self, extras: Tensor) -> "Rows":
        return Rows(self.columns, extras, self.most_gaps)

    def tensor(self, array: ndarray) -> Tensor:
        """A host array on these rows' device."""
        return like(self.columns, array)

    def sums(self, mixture: Gaussians, form: Estimable) -> Sums:
        sums = expect(self.columns, self.extras, self.most_gaps, self._jobs, len(mixture), mixture, form)
        return Sums(*(part.sum(0) for part in sums))

    def moments(self, mixture: Gaussians, form: Estimable) -> Moments:
        return Moments.of(self.sums(mixture, form), mixture, form)

    def grouped(self, labels: Tensor, count: int, form: Estimable) -> Moments:
        """The moments of a partition. Each group is a job with one component, which then takes all of its rows."""
        edges = np.r_[0, to_numpy(labels.bincount(minlength=count)).cumsum()]
        rows, d = self[labels.argsort(stable=True)].with_background(NOTHING), len(self.columns)
        firsts = to_numpy(rows.columns[:, self.tensor(edges[:-1])].T)
        cells = Gaussians(np.ones(count), firsts, np.ones((count, d)), DIAGONAL)
        jobs = np.stack([edges[:-1], edges[1:], np.arange(count)], 1)
        sums = expect(rows.columns, rows.extras, 0, jobs, 1, cells, form)
        return Moments.of(sums._replace(likelihoods=np.zeros(2)), cells, form)

    def log_density(self, mixture: Gaussians) -> Tensor:
        """(n,)."""
        density = self.columns.new_empty(len(self))
        expect(self.columns, self.extras, self.most_gaps, self._jobs, len(mixture), mixture, None, density)
        return density

    def posterior(self, mixture: Gaussians) -> tuple[Tensor, Tensor]:
        """Log-densities, (n,), and responsibilities, (K, n)."""
        density, shares = self.columns.new_empty(len(self)), self.columns.new_zeros(len(mixture), len(self))
        expect(self.columns, self.extras, self.most_gaps, self._jobs, len(mixture), mixture, None, density, shares)
        return density, shares
