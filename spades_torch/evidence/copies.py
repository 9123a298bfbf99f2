"""Tell copied rows from counts.

On a grid, equal rows are separate observations, and the cells beside a full one are full too. A continuous row that
stands alone and yet repeats was copied: by a join, by resampling, or by a sensor that held its value.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..columns.scale import Tallies
from ..data.sampling import row_hashes

_LEAST_COPIED = 12  # distinct rows; fewer repeated ones are point masses, such as sentinels
_LEAST_EXCESS = 0.02  # the share of the weight that must be copies before they matter
_EVEN = 0.05  # two gaps of a grid differ by less than this in their logarithms, and those of continuous values seldom
_MOST_COPIES = 4  # times the ninth decile of the repeats; a row that repeats more is a point mass
_MANY_VALUES = 10  # a column with fewer distinct values is a flag, a rating or a code
_MOST_COLUMNS = 16  # that are looked at: more cannot fill a grid


def copies(rows: Tensor, tallies: Tallies, weights: Tensor, held: float) -> Tensor | None:
    """For each distinct row, the copies that one observation of it stands for, (s,). None if rows were not copied.

    `held` is the share of the data's distinct rows that are here. The fewer, the fewer neighbours a grid shows.
    """
    if int((weights > 1.5).sum()) < _LEAST_COPIED:
        return None
    measured = tallies.sizes >= _MANY_VALUES
    if measured.all() or measured.sum() < 2:
        return _copies(tallies, weights, held)

    # A join adds flags and codes in which the copies of a row differ, so only its measurements are compared.
    kinds = row_hashes(rows[:, measured], 0).unique(return_inverse=True)[1]
    totals = weights.new_zeros(int(kinds.max()) + 1).index_add_(0, kinds, weights)
    examples = rows.new_zeros(len(totals), int(measured.sum())).index_copy_(0, kinds, rows[:, measured])
    counts = _copies(Tallies.of(examples, totals), totals, held)
    return None if counts is None else counts[kinds]


def _copies(tallies: Tallies, weights: Tensor, held: float) -> Tensor | None:
    repeated = weights > 1.5
    usual = weights[repeated].sort().values[int(0.9 * int(repeated.sum()))]
    counts = weights.clamp(min=1, max=float(_MOST_COPIES * usual))
    beside_another = has_neighbour(tallies)
    alone = repeated & ~beside_another
    excess = float((counts - 1) @ alone.double())
    on_a_grid = 1 - (1 - held) ** 2  # the share of rows that would have a neighbour along one column
    copied = int(alone.sum()) >= max(_LEAST_COPIED, (1 - on_a_grid / 2) * int(repeated.sum()))
    # On a sparse grid, chance puts more rows into neighbouring cells than into the same one.
    copied &= int(alone.sum()) > int(beside_another.sum()) / 2
    return counts if copied and excess > _LEAST_EXCESS * float(counts.sum()) else None


def has_neighbour(tallies: Tallies) -> Tensor:
    """Whether each distinct row has another in the next cell of a grid, (s,)."""
    places = tallies.places[:_MOST_COLUMNS].T.double()
    known = row_hashes(places, 0)
    found = torch.zeros_like(known, dtype=torch.bool)
    for j in range(places.shape[1]):
        steps = _grid_steps(tallies.values[j, : int(tallies.sizes[j])])
        for way, is_step in ((1, pad(steps, (0, 1))), (-1, pad(steps, (1, 0)))):
            moved = places.clone()
            moved[:, j] += way
            found |= is_step[tallies.places[j]] & torch.isin(row_hashes(moved, 0), known)
    return found


def _grid_steps(values: Tensor) -> Tensor:
    """Whether each gap between sorted values is one step of a grid, which may widen smoothly as logarithms do."""
    gaps = values.diff()
    if len(gaps) < 3:
        return torch.ones_like(gaps, dtype=torch.bool)
    multiples = gaps / gaps.min()
    if (multiples - multiples.round()).abs().max() < _EVEN:  # an even grid, however few of its cells are taken
        return multiples < 1.5

    growth = gaps.log().diff()
    even = growth.abs() < _EVEN
    smooth = growth.diff().abs() < 4 * _EVEN
    steps = pad(even, (0, 1)) | pad(even, (1, 0)) | pad(smooth, (0, 2)) | pad(smooth, (2, 0))
    # A third of the gaps of continuous values pass by chance.
    return steps & (steps.double().mean() > 0.6)
