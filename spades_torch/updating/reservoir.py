"""The bounded, weighted sample that stands for all rows so far."""

import secrets
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.sampling import Sample, row_hashes
from ..evidence.serial import independent_share
from ..mixture.model import Model

_FORGOTTEN = 0.01  # of its first weight; a row that has faded to less is dropped
_RARE = 0.01  # rows of lower typicality are sampled as a group of their own


@dataclass(frozen=True, eq=False)
class Reservoir:
    """Rows, (s, d), in the user's units. Each other tensor is (s,)."""

    rows: Tensor
    weights: Tensor  # of all the rows that each stands for
    news: Tensor  # the part of the weight that no search has seen
    units: Tensor  # the weight of one observation. Thinning raises it, and decay lowers it.
    times: Tensor  # how often the row came, which tells copies
    made_up: Tensor  # True for stand-ins
    typicality: Tensor  # when the row came, or at the last search
    waiting: Tensor  # True for strange rows that no component has taken in
    secret: int = field(default_factory=lambda: secrets.randbits(63))  # seeds the noise that hides waiting rows

    @classmethod
    def plain(cls, rows: Tensor, weights: Tensor, units: Tensor, times: Tensor) -> "Reservoir":
        """Real, new and not strange."""
        no = torch.zeros_like(weights, dtype=torch.bool)
        return cls(rows, weights, weights, units, times, no, torch.ones_like(weights), no)

    @classmethod
    def of(cls, sample: Sample, n_samples: float | None) -> "Reservoir":
        """The rows of one call, which count as a fit of them would count them."""
        (rows, weights, odds), tally = sample.result(), sample.tally
        times = torch.ones_like(weights) if n_samples else sample.times if tally.fractional else weights
        n = n_samples or tally.n * independent_share(sample.head)
        return cls.plain(rows, weights * odds * (n / float(weights @ odds)), odds, times)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Tensor) -> "Reservoir":
        return replace(self, **{name: part[index] for name, part in self.tensors.items()})

    @property
    def tensors(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if isinstance(part, Tensor)}

    @property
    def total(self) -> float:
        return float(self.weights.sum())

    def followed_by(self, later: "Reservoir") -> "Reservoir":
        """On the device of the later rows."""
        parts: dict[str, Any] = {
            name: torch.cat([part.to(later.rows.device), later.tensors[name]]) for name, part in self.tensors.items()
        }
        return replace(self, **parts)

    def scaled(self, factor: Tensor | float) -> "Reservoir":
        return replace(self, weights=self.weights * factor, news=self.news * factor, units=self.units * factor)

    def judged(self, model: Model) -> "Reservoir":
        """A row waits if it is an outlier, or if it is stranger than all n and lies in no background or small group."""
        typicality = model.typicality(self.rows).to(self.rows.device)
        waiting = model.is_outlier(self.rows)
        if (strange := typicality < 1 / model.n).any():
            ordinary = torch.from_numpy(model.known_rows.ordinary).to(strange.device)
            waiting[strange] |= ordinary[model.labels(self.rows[strange])]
        return replace(self, typicality=typicality, waiting=waiting)

    def distinct(self, seed: int) -> "Reservoir":
        """With equal rows as one, in the order in which a fit would hold them."""
        hashes, kinds = row_hashes(self.rows, seed).unique(return_inverse=True)
        places = torch.arange(len(self), device=kinds.device)
        last = torch.zeros_like(hashes).scatter_reduce_(0, kinds, places, "amax")
        parts = torch.stack([self.weights, self.news, self.times, self.weights * self.units])
        weights, news, times, units = parts.new_zeros(len(parts), len(hashes)).index_add_(1, kinds, parts)
        return replace(self[last], weights=weights, news=news, times=times, units=units / weights)

    def thinned(self, size: int, model: Model, seed: int) -> "Reservoir":
        """Without rows that have faded. Above twice `size`, a priority sample of that size is kept.

        Each component, and the rare rows as one more, gets at least an equal share of the chance.
        """
        kept = self if self.units.min() >= _FORGOTTEN else self[self.units >= _FORGOTTEN]
        kept = kept.distinct(seed) if len(kept) > 2 * size else kept
        if len(kept) > 2 * size:
            labels, rare = model.labels(kept.rows), kept.typicality < _RARE
            shares = kept.weights.new_zeros(len(model.mixture)).index_add_(0, labels, kept.weights)[labels]
            shares = torch.where(rare, shares.clamp(max=kept.weights[rare].sum()), shares) / kept.total
            importance = kept.weights / (shares * (len(model.mixture) + 1)).clamp(max=1)
            luck = np.random.default_rng([seed, model.lineage.updates, round(kept.total)]).random(len(kept))
            priorities, order = (importance / torch.from_numpy(1 - luck).to(importance)).topk(size + 1)
            kept = kept.scaled((priorities[-1] / importance).clamp(min=1))[order[:-1]]
        ratio = self.total / kept.total
        return replace(kept, weights=kept.weights * ratio, news=kept.news * ratio)
