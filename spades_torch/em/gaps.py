"""Fill the gaps of rows with what a mixture expects there, or with draws from it.

EM never uses filled rows. They serve `impute`, and those steps of the search that only propose or probe.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..data.arrays import to_numpy
from ..data.quantiles import running_sum
from .chunks import BLOCK_VALUES
from .expectation import NOTHING
from .forms import Conditionals
from .gaussians import Gaussians
from .rows import Rows
from .torch_expectation import conditionals, values_per_row


def each_conditional(rows: Rows, mixture: Gaussians) -> Iterator[tuple[slice, Conditionals]]:
    """What every component expects of the rows, block by block."""
    mixture = mixture.closed
    means, factors = rows.tensor(mixture.means)[..., None], rows.tensor(mixture.factors)
    step = max(1, BLOCK_VALUES // len(mixture) // values_per_row(mixture.form, factors, mixture.dim, rows.most_gaps))
    for start in range(0, len(rows), step):
        span = slice(start, start + step)
        yield span, conditionals(mixture.form, factors, rows.columns[:, span] - means, rows.most_gaps)


def expected(rows: Rows, edges: ndarray, mixture: Gaussians) -> Rows:
    """With component k's conditional means in the gaps of the rows from edge k to edge k + 1."""
    if not rows.most_gaps:
        return rows

    filled, mixture = rows.columns.clone(), mixture.closed
    for k, (start, stop) in enumerate(pairwise(edges)):
        own, mean = filled[:, start:stop], rows.tensor(mixture.means[k, :, None])
        for span, found in each_conditional(Rows(own, rows.extras[:, start:stop], rows.most_gaps), mixture[[k]]):
            own[:, span] = torch.where(own[:, span].isnan(), mean + found.gaps[0], own[:, span])
    return Rows(filled, rows.extras, 0)


def drawn(rows: Rows, mixture: Gaussians, rng: np.random.Generator, odds: Tensor | None = None) -> Rows:
    """With draws in the gaps. `odds`, (K, n), multiply the components' weights for each row."""
    if not rows.most_gaps:
        return rows
    gappy = rows.columns.isnan().any(0).nonzero()[:, 0]
    shares = rows.columns.new_zeros(len(mixture), len(rows))
    if len(gappy):
        shares[:, gappy] = rows[gappy].with_background(NOTHING).posterior(mixture)[1]
    return drawn_from(rows, mixture, shares if odds is None else shares * odds, rng)


def drawn_from(rows: Rows, mixture: Gaussians, odds: Tensor, rng: np.random.Generator) -> Rows:
    """With draws in the gaps, from a component that each row draws with these odds, (K, n).

    A row less a free draw of its component, filled with conditional means, plus that draw, has the conditional law.
    """
    if not rows.most_gaps:
        return rows

    gappy = rows.columns.isnan().any(0).nonzero()[:, 0]
    below = running_sum(odds[:, gappy], 0)
    components, order = (below < below[-1] * rows.tensor(rng.random(len(gappy)))).sum(0).sort(stable=True)
    own, labels = rows[gappy[order]], to_numpy(components)

    noise = rows.tensor(mixture.deviations(labels, rng).T)
    edges = np.searchsorted(labels, np.arange(len(mixture) + 1))
    filled = expected(Rows(own.columns - noise, own.extras, own.most_gaps), edges, mixture).columns + noise
    columns = rows.columns.index_copy(1, gappy[order], torch.where(own.columns.isnan(), filled, own.columns))
    return Rows(columns, rows.extras, 0)
