"""Gather rows into cells, and make up rows that have the cells' sums."""

import numpy as np
import torch
from numpy import ndarray

from ...columns.frame import LEAST_SLACK
from ...data.arrays import to_numpy
from ...em.forms import DENSE
from ...em.rows import Rows
from ...mixture.cells import Cells
from ...mixture.memory import CROWD
from ...mixture.model import Model
from ...neighbours.crowds import crowds
from ...neighbours.hierarchy import ward_groups
from ...neighbours.metric import in_metric, nearest

# More cells find no better components, and swell a saved file. In many columns even a small cell hides much.
_ENOUGH_CELLS, _CELLS_A_COLUMN = 150, 50
_ROUNDING = 1e-3  # of a variance that is so small a share of its column's
_SPELLS = 8  # a group that came before so many spells is old


def cells_of(model: Model, decay: float, rng: np.random.Generator) -> Cells:
    cells = (model.memory and model.memory.cells) or _of_components(model, rng)
    return cells._replace(arrivals=decay * cells.arrivals + 1e-100)


def _of_components(model: Model, rng: np.random.Generator) -> Cells:
    """For rows that were not gathered. Where they are too few to have a component's covariance, they are drawn."""
    mixture, counts, d = model.mixture, model.n * model.mixture.weights, model.mixture.dim
    sizes, roots = np.maximum(counts.round(), 1), []
    free = ~_are_computed(model)
    for rank, covariance in zip(sizes.astype(int) - 1, mixture.covariances):
        white = np.eye(d) if rank >= d else rng.standard_normal((rank, d)) / max(rank, 1) ** 0.5
        roots.append(mixture.form.colour(covariance, white * free))
    return Cells(sizes, np.c_[counts, 0 * counts], mixture.means, np.concatenate(roots), np.zeros(1))


def _are_computed(model: Model) -> ndarray:
    """Whether each column, given the earlier ones, has only the slack that a fit leaves to a collinear one, (d,).

    Made-up rows must not have that slack, or a search would tell them from true ones by it.
    """
    mixture = model.mixture
    if mixture.form is not DENSE or not model.memory:
        return np.zeros(mixture.dim, bool)
    slack = np.maximum(model.memory.floor, LEAST_SLACK * mixture.variances)
    return np.isclose(DENSE.variances(mixture.factors) ** 2 * slack, 1, rtol=_ROUNDING).all(0)


def no_cells(d: int) -> Cells:
    return Cells(np.zeros(0), np.zeros((0, 2)), np.zeros((0, d)), np.zeros((0, d)), np.zeros(1))


def with_rows(cells: Cells, rows: Rows) -> Cells:
    """Each row, which has no gaps, becomes a cell of the present spell."""
    arrivals = np.c_[np.zeros((len(rows), len(cells.known))), to_numpy(rows.weights)]
    sizes, means = np.r_[cells.sizes, np.ones(len(rows))], np.r_[cells.means, to_numpy(rows.columns.T)]
    return cells._replace(sizes=sizes, arrivals=np.r_[cells.arrivals, arrivals], means=means)


def in_a_new_spell(cells: Cells, n_clusters: int) -> Cells:
    """If there are too many, the earliest become one."""
    last = max(1, len(cells.known) + 2 - _SPELLS)
    ungathered, earliest, later = np.split(cells.arrivals, [1, last + 1], 1)
    arrivals = np.c_[ungathered, earliest.sum(1), later, np.zeros(len(later))]
    return cells._replace(arrivals=arrivals, known=np.r_[0, np.r_[cells.known, n_clusters][last:]])


def gathered(cells: Cells, model: Model) -> Cells:
    """With none so small that it would give its rows away, and not too many."""
    assert model.memory
    widths, means = np.sqrt(model.mixture.weights @ model.mixture.variances), torch.from_numpy(cells.means)
    standard = (means - means.mean(0)) / torch.from_numpy(widths)
    places = in_metric(standard, model.memory.floor / widths**2).double().numpy()

    groups = np.unique(_small_groups(cells.sizes, places, model.labels(means).numpy()), return_inverse=True)[1]
    counts = np.bincount(groups, cells.counts)
    centres = np.zeros((len(counts), places.shape[1]))
    np.add.at(centres, groups, places * (cells.counts / counts[groups])[:, None])
    most = max(_ENOUGH_CELLS, _CELLS_A_COLUMN * places.shape[1])
    return _pooled(cells, ward_groups(centres, counts, most)[groups])


def _small_groups(sizes: ndarray, places: ndarray, components: ndarray) -> ndarray:
    """Each cell's group. Single rows form groups of `CROWD`, and the rest join the nearest.

    A group stays within a component, because its rows would else be smeared over the gap between two.
    """
    groups, whole = np.arange(len(sizes)), sizes >= CROWD

    def join_the_nearest(among: ndarray) -> None:
        rest, hosts = among & ~whole, among & whole
        groups[rest] = groups[hosts][
            nearest(torch.from_numpy(places[rest]), torch.from_numpy(places[hosts]))[1].numpy()
        ]
        whole[rest] = True

    for own in (components == component for component in np.unique(components)):
        single = np.flatnonzero(own & (sizes == 1))
        members = single[crowds(places[single], CROWD)]
        groups[members], whole[members] = members[:, :1], True
        if whole[own].any():
            join_the_nearest(own)
        elif sizes[own].sum() >= CROWD:
            groups[own], whole[own] = own.argmax(), True
    if not whole.any():
        return np.zeros_like(groups)
    join_the_nearest(np.ones_like(whole))
    return groups


def _pooled(cells: Cells, groups: ndarray) -> Cells:
    found, roots, counts = [], cells.each_root(), cells.counts
    for own in np.split(groups.argsort(kind="stable"), np.bincount(groups).cumsum()[:-1]):
        shares, size = counts[own] / counts[own].sum(), cells.sizes[own].sum()
        mean, root = cells.means[own[0]], roots[own[0]]
        mean = mean + shares @ (cells.means[own] - mean)  # without rounding, where the rows share a value
        if len(own) > 1:
            parts = [np.r_[roots[i], [cells.means[i] - mean]] * share**0.5 for i, share in zip(own, shares)]
            root = _shortest(np.concatenate(parts), int(size) - 1)
        found.append((size, cells.arrivals[own].sum(0), mean, root))
    *sums, pooled = zip(*found)
    return Cells._make([*map(np.array, sums), np.concatenate(pooled), cells.known])


def _shortest(root: ndarray, rank: int) -> ndarray:
    """A root of the same matrix, along its axes, so that it keeps nothing of single rows.

    A column that does not vary stays exactly 0. A search would else take its rounding errors for its unit.
    """
    widths = np.abs(root).max(0)
    _, lengths, axes = np.linalg.svd(root / widths.clip(1e-150), full_matrices=False)
    missing = max(0, min(rank, len(widths)) - len(lengths))
    return np.pad((lengths[:, None] * axes * widths)[:rank], ((0, missing), (0, 0)))


def stand_ins(cells: Cells, rng: np.random.Generator) -> tuple[ndarray, ndarray]:
    """For each cell, as many made-up rows as it had, with just its sums; and their arrivals."""
    sizes, roots = cells.sizes.astype(int), cells.each_root()
    rows = cells.means.repeat(sizes, 0)
    for size, root, own in zip(sizes, roots, np.split(rows, sizes.cumsum()[:-1])):
        if len(root):
            centred_and_white = np.linalg.qr(np.c_[np.ones(size), rng.standard_normal((size, len(root)))])[0][:, 1:]
            own += size**0.5 * centred_and_white @ root
    return rows, (cells.arrivals / sizes[:, None]).repeat(sizes, 0)
