"""A bounded sample of the rows in the neighbours' metric, each with its likeliest component."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..blending.members import Members
from ..data.arrays import to_numpy
from ..em.expectation import NOTHING
from ..em.gaussians import Gaussians
from ..em.rows import Rows
from ..neighbours.graph import neighbours
from ..neighbours.metric import in_metric

# The graph's cost grows with the square of its rows.
_ROWS_PER_COMPONENT, _LEAST_ROWS, _MOST_ROWS = 60, 1000, 5000
_LEAST_OWN = 30  # rows of each component, if it has them, so that a rare one still has neighbours of its own
_NEIGHBOURS = 40  # more than the near copies that replicates or overlapping windows make of a row
_FEW_NEIGHBOURS, _NEIGHBOURS_SHARE = 12, 1 / 12  # of the rows, where they are too few for so many
_GRID_BLUR = 0.2  # of the floor: about the variance of rounding. It parts the ties on a grid.


@dataclass(frozen=True, eq=False)
class Cloud:
    points: Tensor  # (n, d)
    evidence: Tensor  # (n,): the independent rows that each stands for
    labels: Tensor  # (n,)
    count: int  # of the components

    @classmethod
    def of(cls, rows: Rows, mixture: Gaussians, floor: ndarray, rng: np.random.Generator) -> "Cloud":
        """From rows without gaps."""
        labels = rows.with_background(NOTHING).posterior(mixture)[1].max(0).indices
        members, sizes = Members.labelled(labels), to_numpy(labels.bincount(minlength=len(mixture)))
        total = np.clip(_ROWS_PER_COMPONENT * len(mixture), _LEAST_ROWS, _MOST_ROWS)
        wanted = np.maximum(total * mixture.weights, _LEAST_OWN).round().astype(int).clip(max=sizes)
        places = [
            start + np.arange(m) * size // max(m, 1) for start, size, m in zip(sizes.cumsum() - sizes, sizes, wanted)
        ]
        chosen = members.rows[rows.tensor(np.concatenate(places))]

        kept = rows[chosen]
        blur = rows.tensor(rng.standard_normal((len(kept), len(floor)), np.float32) * np.sqrt(_GRID_BLUR * floor))
        points = in_metric(kept.columns.T + blur, floor).contiguous()
        return cls(points - points.mean(0), kept.weights / kept.extras[1], labels[chosen], len(mixture))

    def links(self) -> ndarray:
        """How often a row of one component has a row of another among its neighbours, either way round, (K, K)."""
        n = len(self.points)
        near = neighbours(self.points, min(n - 1, _NEIGHBOURS, max(_FEW_NEIGHBOURS, int(_NEIGHBOURS_SHARE * n))))
        cells = torch.add(self.labels[near], self.labels[:, None], alpha=self.count)
        links = to_numpy(cells.flatten().bincount(minlength=self.count**2).view(self.count, self.count))
        return (links + links.T).astype(float)
