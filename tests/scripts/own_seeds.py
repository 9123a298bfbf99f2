"""Two processes seed an anchored prior and a flow from fits of their own, and wrap them in DDP."""

import multiprocessing
import os

import torch
import zuko  # noqa: F401  (once, and not in each process)

from spades_torch import SpadesMixture
from spades_torch.nn import GaussianMixture


def process(rank):
    torch.distributed.init_process_group("gloo", f"file://{os.getcwd()}/meeting", rank=rank, world_size=2)
    fits = [SpadesMixture.from_components([1], [[shift, 0]], [1 + shift]) for shift in (0, 3)]
    model = torch.nn.ModuleList(
        [GaussianMixture.from_fit(fits[rank], covariance_type="anchored"), fits[rank].to_flow()]
    )
    torch.nn.parallel.DistributedDataParallel(model)
    errors = [abs(part().log_prob(torch.ones(2)).item() - fits[0].score([[1, 1]])) for part in model]
    os.write(1, b"same\n" if max(errors) < 1e-5 else b"different\n")


for started in [multiprocessing.get_context("fork").Process(target=process, args=[rank]) for rank in (0, 1)]:
    started.start()
