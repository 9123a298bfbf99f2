"""The late groups among the rows of a search: first those that it gave components, and then those that it did not."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...clusters.tree import Join, Tree
from ...data.arrays import to_numpy
from ..births import FEWEST
from .arrivals import Claims, claims_of
from .scan import late_neighbourhoods


class Searched(NamedTuple):
    """K components, as parts of n rows."""

    shares: Tensor  # (K, n)
    tree: Tree

    def with_claims(
        self, white: Tensor, told: Tensor, arrivals: ndarray, known: ndarray, most: int | None
    ) -> tuple["Searched", Claims]:
        """A late neighbourhood is first cut out of the components. There are to be at `most` so many clusters.

        `told`, (clusters, n), are the present clusters' shares of the rows. `arrivals` and `known` are as in `Cells`.
        """
        arrivals, owners = arrivals * to_numpy(self.shares.sum(0))[:, None], self._owners  # outliers do not count
        claimed = claims_of(self.tree, self._crossed(told, arrivals), known, most).late >= 0

        finer, scanned = self, []
        clusters = self.tree.of_component[owners]
        for rows, before in late_neighbourhoods(white, arrivals[:, 1:], clusters, claimed[owners]):
            first, finer = len(finer.shares), finer._cut(rows)
            scanned.append((np.arange(first, len(finer.shares)), before))
        return finer, claims_of(finer.tree, finer._crossed(told, arrivals), known, most, scanned)

    @property
    def _owners(self) -> ndarray:
        return to_numpy(self.shares.argmax(0))

    def _crossed(self, told: Tensor, arrivals: ndarray) -> ndarray:
        """The weight of the rows by likeliest component, likeliest cluster and spell."""
        table = np.zeros((len(self.shares), len(told), arrivals.shape[1]))
        np.add.at(table, (self._owners, to_numpy(told.argmax(0))), arrivals)
        return table

    def _cut(self, rows: ndarray) -> "Searched":
        """With a further component for each one's part of these rows. The largest part takes those that are too small.

        One component for them all would be broader than its neighbours, and lose most of its rows to them.
        """
        sizes = np.bincount(self._owners[rows])
        hosts = np.argsort(-sizes, kind="stable")[: max(1, (sizes >= FEWEST).sum())].tolist()
        outside = self.shares.index_fill(1, torch.from_numpy(rows).to(self.shares.device), 0)
        inside = self.shares - outside
        parts = inside[hosts]
        parts[0] += (inside.sum(0) - parts.sum(0)).clamp(min=0)

        joins = [Join(host, part, 0.0, 0.0) for part, host in enumerate(hosts, len(outside))]
        backgrounds = np.r_[self.tree.backgrounds, np.zeros(len(hosts), bool)]
        tree = replace(self.tree, joins=joins + self.tree.joins, backgrounds=backgrounds)
        return Searched(torch.cat([outside, parts]), tree)
