"""Join the passes of several processes."""

from typing import Any, NamedTuple

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, distributed
from torch.utils.data import DistributedSampler

from ..data.passes import State


class _Shape(NamedTuple):
    size: tuple[int, ...]
    dtype: torch.dtype


def gather(state: State, device: torch.device) -> list[State]:
    """Every process's state, in rank order. Shapes may differ, and tensors go from device to device."""
    outlines: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(
        outlines, apply_to_collection(state, Tensor, lambda t: _Shape(tuple(t.shape), t.dtype))
    )

    def share(item: Tensor | _Shape, source: int) -> Tensor:
        own = isinstance(item, Tensor)
        tensor = item.to(device).contiguous() if own else torch.empty(item.size, dtype=item.dtype, device=device)  # type: ignore[union-attr, arg-type]
        distributed.broadcast(tensor, source)
        return tensor

    outlines[distributed.get_rank()] = state
    return [apply_to_collection(outline, (Tensor, _Shape), share, rank) for rank, outline in enumerate(outlines)]


def real_items(loader: Any) -> int | None:
    """How many of this process's items are its own, if a distributed sampler pads its share with repeats."""
    for holder in (loader, getattr(loader, "batch_sampler", None), getattr(loader, "sampler", None)):
        sampler = getattr(holder, "sampler", None)
        if isinstance(sampler, DistributedSampler):
            return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
    return None
