"""The criterion that ranks mixtures."""

import math
from dataclasses import dataclass

from numpy import ndarray

from .rows import Moments
from .structures import Structure

CRITERIA = ("bic", "aic", "icl")


@dataclass(frozen=True)
class Criterion:
    """−2 log L + cost × parameters, where lower is better. ICL counts only each row's likeliest component."""

    name: str
    n: float

    @property
    def cost(self) -> float:
        return 2.0 if self.name == "aic" else math.log(self.n)

    def misfit(self, likelihoods: ndarray) -> ndarray:
        return -2 * likelihoods[..., int(self.name == "icl")]

    def score(self, moments: Moments, structure: Structure) -> float:
        """On a sample, chance gains in log L grow with the rows that each sampled row stands for. So do the costs."""
        k, d = moments.means.shape
        own = structure.own_parameters(d)
        shared = (structure.parameters(k, d) - k * own) * (moments.inflation @ moments.counts) / moments.counts.sum()
        return float(self.misfit(moments.likelihoods) + self.cost * (own * moments.inflation.sum() + shared))
