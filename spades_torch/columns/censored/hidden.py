"""What each component of a mixture expects of a row's censored values, given the rest of the row."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...data.sampling import row_hashes
from ...em.chunks import BLOCK_VALUES
from ...em.gaussians import Gaussians


class Bound(NamedTuple):
    """The values of a column that lie on `limit` are censored. They are really beyond it, on this side."""

    column: int
    limit: float
    side: int


class Hidden(NamedTuple):
    """Of n rows that each hide m values, under K components. A gap is hidden too, but has no side and no say."""

    rows: Tensor  # (n,): their places among all rows
    columns: Tensor  # (n, m)
    limits: Tensor  # (n, m)
    sides: Tensor  # (n, m)
    log_densities: Tensor  # (K, n): of the other values, times the component's weight
    means: Tensor  # (K, n, m)
    roots: Tensor  # (K, n, m, m): lower Cholesky factors of the covariances
    precisions: Tensor  # (K, n, m, m)


def hidden_values(values: Tensor, bounds: list[Bound], mixture: Gaussians) -> Iterator[Hidden]:
    """Block by block, for those of the rows, (n, d), that lie on a limit. The mixture has dense covariances."""
    sides = torch.zeros_like(values)
    for column, limit, side in bounds:
        sides[:, column].masked_fill_(values[:, column] == limit, side)
    counts = (sides.bool() | values.isnan()).sum(1) * sides.any(1)
    for m in counts[counts > 0].unique().tolist():
        size = max(1, BLOCK_VALUES // len(mixture) // (mixture.dim + m * m))
        for rows in (counts == m).nonzero()[:, 0].split(size):
            yield _conditioned(rows, values[rows], sides[rows], mixture)


def _conditioned(rows: Tensor, values: Tensor, sides: Tensor, mixture: Gaussians) -> Hidden:
    parts = mixture.means, mixture.factors, mixture.log_heights
    centres, factors, heights = (torch.tensor(part, device=values.device) for part in parts)
    hidden, whole = sides.bool() | values.isnan(), (factors.mT @ factors).expand(len(mixture), -1, -1)
    columns = hidden.nonzero()[:, 1].view(len(rows), -1)
    sides = sides.gather(1, columns)

    # The matrices depend only on which columns a row hides, and few such patterns are common.
    distinct, patterns = row_hashes((columns + 0.5 * sides.abs()).double(), 0).unique(return_inverse=True)
    examples = torch.zeros_like(distinct).scatter_(0, patterns, torch.arange(len(rows), device=rows.device))
    lower = torch.linalg.cholesky_ex(whole[:, columns[examples, :, None], columns[examples, None]]).L
    covariances, censored = torch.cholesky_inverse(lower), sides[examples].abs()
    without_gaps = covariances * censored[:, None] * censored[..., None] + (1 - censored).diag_embed()
    roots = torch.linalg.cholesky_ex(without_gaps).L
    log_volumes = (math.log(2 * math.pi) / 2 - lower.diagonal(dim1=-2, dim2=-1).log()).sum(-1)

    places, offsets = columns.expand(len(mixture), -1, -1), (values - centres[:, None]).masked_fill_(hidden, 0)
    shifts = -(covariances[:, patterns] * (offsets @ whole).gather(2, places)[:, :, None]).sum(3)
    distances = (offsets.scatter_(2, places, shifts) @ factors.mT).square_().sum(2)
    return Hidden(
        rows,
        columns,
        values.gather(1, columns).nan_to_num(),
        sides,
        heights[:, None] + log_volumes[:, patterns] - distances / 2,
        centres[:, columns] + shifts,
        roots[:, patterns],
        torch.cholesky_inverse(roots)[:, patterns],
    )
