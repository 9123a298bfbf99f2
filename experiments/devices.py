"""Times on the CPU and on CUDA for a narrow, a wide and a long table, beside torchgmm, which is told K."""

import warnings
from collections.abc import Iterator
from typing import Any

import pandas as pd
import torch
from sklearn.metrics import adjusted_rand_score

from spades_torch import SpadesMixture
from spades_torch.extras import require

from .measuring import measure
from .mixtures import Shape, case
from .result import Result, panels, text

_QUIET = {"enable_progress_bar": False, "logger": False, "enable_model_summary": False}
_WARM_UP = 2000  # rows


def run(tables: dict[str, list[int]], devices: list[str]) -> Result:
    """Each table is given by its columns, components and rows."""
    if "cuda" in devices and not torch.cuda.is_available():
        raise SystemExit("torch finds no CUDA device. For the CPU alone, set experiment.devices=[cpu].")
    with warnings.catch_warnings(action="ignore"):
        table = pd.DataFrame(row for name, shape in tables.items() for row in _timed(name, devices, *shape))
    figure, (ax,) = panels(1, 7)
    table.pivot(index="table", columns=["method", "device"], values="seconds").plot.bar(ax=ax, logy=True, ylabel="s")
    card = torch.cuda.get_device_name() if "cuda" in devices else "no GPU"
    return Result(table, figure, f"{text(table)}\n\n{torch.get_num_threads()} CPU threads; {card}.")


def _timed(name: str, devices: list[str], d: int, k: int, n: int) -> Iterator[dict[str, Any]]:
    """Each time includes moving the rows to the device and labelling them, and so waits for the device."""
    data, peer = case(Shape(d, k, n, 7, "tilted"), 0), require("torchgmm.bayes", "torchgmm").GaussianMixture
    X = torch.tensor(data.X).float()

    def labels(method: str, device: str, rows: torch.Tensor) -> Any:
        if method == "ours":
            return SpadesMixture().fit_predict(rows.to(device))
        trainer = {"accelerator": device, "devices": 1, **_QUIET}
        told = peer(k, covariance_type="full", covariance_regularization=1e-3, trainer_params=trainer)
        return told.fit(rows).predict(rows).cpu()

    for method, device in ((method, device) for method in ("ours", "torchgmm") for device in devices):
        labels(method, device, X[:_WARM_UP])
        found = measure(lambda method=method, device=device: labels(method, device, X))  # type: ignore[misc]
        ari = adjusted_rand_score(data.labels, found.value)
        yield {"table": name, "method": method, "device": device, "seconds": found.seconds, "ari": ari}
