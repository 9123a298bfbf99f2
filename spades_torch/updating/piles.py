"""Piles in an update: those that come late, and the depths of censored values."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..columns.piles import Censoring, Pile, find_piles, is_sparse
from ..columns.scale import Tallies
from ..em.gaussians import Gaussians
from ..em.structures import LOW_RANK
from ..mixture.model import Model

_SPIKE = 0.1  # of a pile's width; a component so narrow on its limit stands for the value itself


def late_piles(model: Model, rows: Tensor, weights: Tensor, unit: float) -> list[Pile]:
    """Piles at limits that earlier rows did not reach. Taken for ordinary values, each would draw a spike.

    The rows are distinct and on the model's scale, and `unit` is the most weight that one observation can have. An end
    that the model knows stays what it is, so that the rows on it keep their labels.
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


def is_guided(model: Model) -> bool | None:
    """Whether the mixture sets the depths of censored values, or None without piles.

    The first choice stands. Rows that moved to other depths would look like a new group.
    """
    if not model.piles:
        return None
    if model.memory and model.memory.guided is not None:
        return model.memory.guided
    return model.guide is not None


class Depths:
    """Rows on the scale of a model without a warp, with their censored values beyond the limits."""

    def __init__(self, model: Model, rows: Tensor, weights: Tensor) -> None:
        self.model, self.rows, self.weights = model, rows, weights
        self.censoring = Censoring.of(model.piles, rows, weights)

    def under(self, mixture: Gaussians) -> tuple[Tensor, Tensor, Tensor]:
        """As `Censoring.spread`. The mixture is the guide, if the model has one."""
        guide = mixture.dense if is_guided(self.model) else None
        return replace(self.censoring, guide=guide).spread(self.rows, self.weights)

    def as_far_as_known(self, strange: float) -> tuple[Tensor, Tensor, Tensor]:
        """The old components do not guide a row whose typicality stays under `strange`: it would stick to its limit."""
        values, weights, sources = self.under(self.model.mixture)
        if is_guided(self.model):
            known = self.model.typicality(values).to(values.device) >= strange
            values = torch.where(known[:, None], values, self.censoring.spread(self.rows, self.weights)[0])
        return values, weights, sources
