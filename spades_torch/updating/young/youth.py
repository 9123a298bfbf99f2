"""A young fit keeps cells of its rows and is searched again now and then, because more rows bear more components."""

from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import pad

from ...data.arrays import to_numpy
from ...em.gaps import drawn
from ...em.rows import Rows
from ...em.structures import LOW_RANK
from ...fitting.exploration import WIDEST_BLEND
from ...fitting.settings import Settings
from ...mixture.cells import Cells
from ...mixture.model import Model
from ..births import FEWEST
from .cells import cells_of, gathered, in_a_new_spell, no_cells, stand_ins, with_rows
from .revision import Latest, Revision

_GROWTH = 1.2  # a fit is searched again each time its rows have grown so
_GROWN_UP = 10_000  # rows. More seldom bear better components, and the cost of an update must stay bounded.
_UNTIED = 0.9  # of a column's values. With more ties, it has a grid or a pile, whose floor must stay.
_MOST_VALUES = 2_000_000  # rows × columns, which bounds a saved file too


def is_young(model: Model, settings: Settings) -> bool:
    """A subspace is never young, because it is not made from its components' rows."""
    small = bool(model.memory and model.memory.cells) or model.n < _most_rows(model)
    return small and settings.covariance_type != LOW_RANK and model.mixture.dim <= WIDEST_BLEND


def finer_floor(floor: ndarray, rows: Rows, growth: float) -> ndarray:
    """Once these rows have multiplied a fit's by `growth`.

    A fit takes the usual gap between a column's values for its resolution. Where values seldom tie, that gap narrows
    as the rows grow, down to the least that they show.
    """
    gaps = rows.columns.sort().values.diff().nan_to_num(0)
    distinct = (gaps > 0).sum(1) + 1
    smooth = to_numpy(distinct >= _UNTIED * (~rows.columns.isnan() * rows.weights).sum(1))
    least = to_numpy(pad(gaps.where(gaps > 0, torch.inf), (0, 1), value=torch.inf).amin(1))
    return np.where(smooth, np.clip((least / 2) ** 2, floor / max(growth, 1) ** 2, floor), floor)


def with_first_cells(model: Model, rows: Rows, settings: Settings) -> Model:
    """`model` is a fit of these rows."""
    cells = with_rows(no_cells(model.mixture.dim), drawn(rows, model.mixture, np.random.default_rng(settings.seed)))
    return _keeping(model, in_a_new_spell(cells, model.tree.n_clusters))


def matured(before: Model, model: Model, latest: Latest, settings: Settings, decay: float) -> tuple[Model, Tensor]:
    """`model` is `before` with the latest rows, but for those that wait. Also returns which of them still do."""
    rng = np.random.default_rng(settings.seed)
    cells, rows, waiting = cells_of(before, decay, rng), drawn(latest.rows, model.mixture, rng), latest.waiting
    every = with_rows(cells, rows)
    ends_a_spell = every.counts.sum() >= _GROWTH * every.arrivals[:, :-1].sum()
    if ends_a_spell and _can_teach(every):
        values, arrivals = stand_ins(every, rng)
        earlier = waiting.new_zeros(len(values) - len(rows))
        marks = torch.cat([earlier, waiting]), torch.cat([earlier, latest.fresh])
        seen = Latest(Rows.of(rows.tensor(values), rows.tensor(arrivals.sum(1))), *marks)
        model, waiting = Revision(model, seen, settings, rng).run(arrivals, cells.known)
        waiting = waiting[len(earlier) :]
    cells = with_rows(cells, rows[(~waiting).nonzero()[:, 0]])
    return _keeping(model, in_a_new_spell(cells, model.tree.n_clusters) if ends_a_spell else cells), waiting


def _most_rows(model: Model) -> float:
    return min(_GROWN_UP, _MOST_VALUES / model.mixture.dim)


def _can_teach(cells: Cells) -> bool:
    """Rows for which the components stand teach nothing new, so a search waits until they are outnumbered."""
    total = cells.counts.sum()
    evidence = min(total, total**2 / (cells.counts**2 / cells.sizes).sum())
    return total >= 2 * cells.arrivals[:, 0].sum() and evidence >= 2 * FEWEST


def _keeping(model: Model, cells: Cells) -> Model:
    if not model.memory or not FEWEST <= cells.sizes.sum() < _most_rows(model):
        return model
    return replace(model, memory=model.memory._replace(cells=gathered(cells, model)))
