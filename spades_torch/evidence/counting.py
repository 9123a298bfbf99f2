"""From a pass over the rows to their evidence."""

import math
from collections.abc import Iterator
from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor

from ..columns.scale import Tallies
from ..data.sampling import Sample
from .copies import copies, has_neighbour
from .serial import independent_share

_FEW_ROWS = 100  # relative weights that amount to fewer rows than this probably stand for more


class Evidence(NamedTuple):
    n: float  # the independent rows that the data stand for
    copies: float = 1.0  # how often a row was typically copied
    assumed: bool = False  # whether n is a doubtful guess from relative weights
    serial: float = 1.0  # what a row is worth, given those before it. n allows for it.

    def remarks(self) -> Iterator[str]:
        if self.copies > 1:
            yield (
                f"Copied rows: a row typically stands {self.copies:.3g} times in the data. The copies add weight but "
                f"not evidence, so this assumes n = {self.n:,.0f}. If they are separate observations, set n_samples."
            )
        if self.assumed:
            yield (
                f"The weights are not whole numbers, so they are relative, and this assumes n = {self.n:,.0f}. "
                "If they stand for more observations, as the shares of a histogram do, set n_samples."
            )
        if self.serial < 1:
            yield (
                "Neighbouring rows are not independent, as in a time series. So that slow drifts do not pass for "
                f"clusters, this assumes n = {self.n:,.0f}. To count the rows otherwise, set n_samples."
            )


def check_sample_size(n_samples: object) -> None:
    if n_samples is not None and not (isinstance(n_samples, Real) and 2 <= float(n_samples) < math.inf):
        raise ValueError(f"n_samples must be a number of at least 2, not {n_samples!r}.")


def weighed(sample: Sample, n_samples: float | None, tallies: Tallies | None = None) -> tuple[Evidence, Tensor]:
    """The evidence, and each distinct row's copies over the usual number of them. `n_samples` overrules all else."""
    (rows, weights, odds), tally = sample.result(), sample.tally
    if n_samples is not None:
        return Evidence(n_samples), torch.ones_like(weights)

    tallies = tallies or Tallies.of(rows, weights)
    times = sample.times if tally.fractional else weights
    evidence, repeats = less_copies(tally.n, rows, weights, odds, times, tallies)
    if evidence.copies == 1 and tally.fractional:
        evidence = evidence._replace(assumed=tally.n < _FEW_ROWS or (sample.complete and _is_a_histogram(tallies)))
    serial = independent_share(sample.head)
    return evidence._replace(n=max(min(2, evidence.n), evidence.n * serial), serial=serial), repeats


def less_copies(
    n: float, rows: Tensor, weights: Tensor, odds: Tensor, times: Tensor, tallies: Tallies
) -> tuple[Evidence, Tensor]:
    """As `weighed`, for n observations whose distinct rows each came so many `times`."""
    if (counts := copies(rows, tallies, times, float(len(odds) / odds.sum()))) is None:
        return Evidence(n), torch.ones_like(weights)
    usual = float((odds * weights) @ counts / (odds @ weights))  # n over this is Kish's effective size
    return Evidence(n / usual, usual), counts / usual


def _is_a_histogram(tallies: Tallies) -> bool:
    return bool(has_neighbour(tallies).double().mean() > 0.5)
