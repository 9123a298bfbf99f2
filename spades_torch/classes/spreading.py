"""Give unlabelled rows a class, by spreading the labels over near rows and over the components of an ordinary fit."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..data.arrays import to_numpy
from ..neighbours.graph import neighbours, over_links

_NEAR = 12  # neighbours
_THROUGH_COMPONENTS = 0.3  # the share of each step that is averaged over the row's component
_ONWARD, _STEPS = 0.9, 40  # the share of a label that each step passes on


def spread(points: Tensor, seeds: Tensor, components: Tensor) -> Tensor:
    """How much of each class reaches each row, (n, C), from the rows' own `seeds`, (n, C), and `components`, (n,)."""
    near = neighbours(points, min(_NEAR, len(points) - 1))
    roots = over_links(near, torch.ones_like(seeds[:, :1])).sqrt()
    sizes, scores = components.bincount()[components, None], seeds
    for _ in range(_STEPS):
        pooled = torch.zeros_like(scores).index_add_(0, components, scores)[components] / sizes
        scores = seeds + _ONWARD * torch.lerp(over_links(near, scores / roots) / roots, pooled, _THROUGH_COMPONENTS)
    return scores


def with_new_groups(scores: Tensor, labels: Tensor, clusters: Tensor) -> tuple[Tensor, ndarray]:
    """Each row's group, (n,), and each group's class. The classes come first, and then the clusters without a label.

    Such a cluster stands for the class that reaches it most.
    """
    count, known = scores.shape[1], labels >= 0
    groups, owners = torch.where(known, labels, scores.argmax(1)), list(range(count))
    for cluster in np.setdiff1d(to_numpy(clusters), to_numpy(clusters[known])):
        own = clusters == cluster
        groups[own] = len(owners)
        owners.append(int(scores[own].sum(0).argmax()))
    return groups, np.array(owners)
