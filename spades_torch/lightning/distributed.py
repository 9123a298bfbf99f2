"""Join the passes of several processes."""

from typing import Any

from torch import distributed
from torch.utils.data import DistributedSampler

from ..data.passes import State


def gather(state: State) -> list[State]:
    """Every process's state, in rank order. It must be on the host."""
    states: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(states, state)
    return states


def real_items(loader: Any) -> int | None:
    """How many of this process's items are its own, if a distributed sampler pads its share with repeats."""
    for holder in (loader, getattr(loader, "batch_sampler", None), getattr(loader, "sampler", None)):
        sampler = getattr(holder, "sampler", None)
        if isinstance(sampler, DistributedSampler):
            return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
    return None
