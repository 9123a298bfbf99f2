"""Piles at limits that earlier rows did not reach. Taken for ordinary values, each would draw a spike."""

import numpy as np
from torch import Tensor

from ..columns.piles import Pile, find_piles, is_sparse
from ..columns.scale import Tallies
from ..em.structures import LOW_RANK
from ..mixture.model import Model

_SPIKE = 0.1  # of a pile's width; a component so narrow on its limit stands for the value itself


def late_piles(model: Model, rows: Tensor, weights: Tensor, unit: float) -> list[Pile]:
    """Of distinct rows on the model's scale. `unit` is the most weight that one observation can have.

    An end that the model knows stays what it is, so that the rows on it keep their labels.
    """
    tallies = Tallies.of(rows, weights)
    if model.structure == LOW_RANK or is_sparse(tallies):
        return []
    known = {(end.column, end.side) for end in model.piles + model.limits}
    found = find_piles(tallies, np.arange(rows.shape[1]), unit)
    return [pile for pile in found if (pile.column, pile.side) not in known and not _is_a_point_mass(pile, model)]


def _is_a_point_mass(pile: Pile, model: Model) -> bool:
    means, variances = model.mixture.means[:, pile.column], model.mixture.variances[:, pile.column]
    return bool(((means - pile.limit) ** 2 + variances).min() < (_SPIKE * pile.width) ** 2)
