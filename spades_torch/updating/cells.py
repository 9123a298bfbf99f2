"""Sums that are finer than the components, which a young fit keeps so that it can be searched again."""

import numpy as np
from numpy import ndarray
from scipy.spatial.distance import cdist

from ..data.arrays import to_numpy
from ..em.forms import DENSE
from ..em.rows import Rows
from ..mixture.memory import Cells
from ..mixture.model import Model
from ..neighbours.hierarchy import Hierarchy, ward_groups
from .births import FEWEST
from .estimates import spreads_of, sums_of

_ROWS_PER_CELL = 7  # at first; fewer would mostly fall short of `FEWEST`
_MOST_CELLS = 150  # several for each component. More find no better ones, and swell a saved file.


def cells_of(model: Model, decay: float) -> Cells:
    """Until an update has gathered finer ones, the components stand for them."""
    cells = model.memory and model.memory.cells
    if not cells:
        sums = sums_of(model, DENSE, 1.0)
        cells = Cells(np.maximum(sums.counts.round(), 1), sums.counts, sums.means, spreads_of(sums), model.n)
    return cells._replace(counts=np.maximum(decay * cells.counts, 1e-100), searched=decay * cells.searched)


def with_rows(cells: Cells, rows: Rows, widths: ndarray) -> Cells:
    """The rows have no gaps. Distances count in these widths, (d,)."""
    values, centre = to_numpy(rows.columns.T), cells.counts @ cells.means / cells.counts.sum()
    groups = np.zeros(len(rows), int)
    if (count := len(rows) // _ROWS_PER_CELL) > 1:
        groups = to_numpy(Hierarchy.of(rows.tensor((values - centre) / widths).float(), rows.weights).cut(count))
    points = np.broadcast_to(0.0, (len(rows), *cells.spreads.shape[1:]))
    new = _pooled(Cells(np.ones(len(rows)), to_numpy(rows.weights), values, points, cells.searched), groups)
    both = cells._replace(**{name: np.r_[part, getattr(new, name)] for name, part in cells.arrays().items()})

    places = (both.means - centre) / widths
    large = np.flatnonzero(both.sizes >= min(FEWEST, both.sizes.max()))  # a smaller one would give its rows away
    groups = ward_groups(places[large], both.counts[large], _MOST_CELLS)
    return _pooled(both, groups[cdist(places, places[large]).argmin(1)])


def _pooled(cells: Cells, groups: ndarray) -> Cells:
    found = []
    for group in np.unique(groups):
        own = groups == group
        shares = cells.counts[own] / cells.counts[own].sum()
        mean = shares @ cells.means[own]
        gaps = cells.means[own] - mean
        spread = np.tensordot(shares, cells.spreads[own], 1) + (gaps.T * shares) @ gaps
        found.append((cells.sizes[own].sum(), cells.counts[own].sum(), mean, spread))
    return Cells._make([*map(np.array, zip(*found)), cells.searched])


def stand_ins(cells: Cells, widths: ndarray, rng: np.random.Generator) -> tuple[ndarray, ndarray]:
    """For each cell, as many made-up rows as it had, with just its sums; and their weights."""
    variances, axes = np.linalg.eigh(DENSE.rescaled(cells.spreads, 1 / widths))
    roots = (axes * np.sqrt(variances.clip(0))[:, None]).transpose(0, 2, 1)[:, ::-1] * widths  # the longest first
    sizes, parts = cells.sizes.astype(int), []
    for size, mean, root in zip(sizes, cells.means, roots):
        rank = min(size - 1, len(root))
        centred_and_white = np.linalg.qr(np.c_[np.ones(size), rng.standard_normal((size, rank))])[0][:, 1:] * size**0.5
        parts.append(mean + centred_and_white @ root[:rank])
    return np.concatenate(parts), (cells.counts / sizes).repeat(sizes)
