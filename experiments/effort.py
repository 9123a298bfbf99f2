"""What measured data cost: time against a BIC sweep, torch calls, and the command on a large file."""

import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from subprocess import check_output
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from sklearn.datasets import load_sample_image
from torch.overrides import TorchFunctionMode
from tqdm import tqdm

from spades_torch import SpadesMixture
from spades_torch.compiled import jit

from . import messy
from .labelled import tables
from .measuring import fastest
from .mixtures import Shape, case
from .peers import METHODS, Outcome, Task
from .result import Result, panels, text

# Calls that copy a result to the host, or whose shape or error check depends on one.
_WAITING = (
    *("cpu", "item", "tolist", "__float__", "__int__", "__bool__"),
    *("nonzero", "unique", "unique_consecutive", "bincount"),
    *("linalg_eigh", "linalg_eigvalsh", "linalg_cholesky", "linalg_solve"),
)
_PEAK = "import runpy; runpy.run_module('spades_torch', run_name='__main__'); print(open('/proc/self/status').read())"


def run(
    folder: str | None, sets: list[str], sizes: list[int], image: bool, file_rows: int, widths: list[int], scale: float
) -> Result:
    """`sets` name files in `folder` or its subfolders. `scale` shrinks the generated data."""
    named = [(data.name, data.X) for _, data in tables(folder) if data.name in sets]
    named += [(f"lognormal, n = {n:,}", messy.case("lognormal", 5, 8, n, 1).X) for n in sizes]
    named += [("factors", messy.case("factors", max(1, int(10 * scale)), 4, max(300, int(3000 * scale)), 1).X)]
    named += [("flower.jpg", load_sample_image("flower.jpg").reshape(-1, 3).astype(float))] if image else []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        SpadesMixture(sample_size=200).fit(messy.case("clipped", 3, 3, 900, 0).X)
        table = pd.DataFrame([_against_the_sweep(name, X) for name, X in tqdm(named, unit="set")])
        calls = (_torch_calls(int(5000 * scale), d) for d in widths)
        notes = [*_growth(scale), *calls, _file_size(int(1536 * scale))]
        notes += [_command(file_rows)] if file_rows else []
    means = np.exp(np.log(table[["sweep_over_ours", "no_spades_over_ours"]]).mean())
    figure, (ax,) = panels(1, 7, 4.5)
    ax.barh(table.data[::-1], table.sweep_over_ours[::-1], log=True)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set_xlabel("the sweep's time over ours")
    return Result(table, figure, "\n\n".join([text(table), f"Geometric means:\n{means.to_string()}", *notes]))


def _against_the_sweep(name: str, X: np.ndarray) -> dict[str, Any]:
    held = np.random.default_rng(0).random(len(X)) < 0.2
    task, found = Task(X[~held], X[held], 10, np.inf, True), dict[str, Outcome]()
    for method in ("ours", "no_spades", "sweep", "no_spades", "ours"):  # twice, because a fit is short and noisy
        outcome = METHODS[method](task)
        assert outcome
        found[method] = min(found.get(method, outcome), outcome, key=lambda outcome: outcome.seconds)
    ours = found.pop("ours")
    times = {f"{method}_over_ours": other.seconds / ours.seconds for method, other in found.items()}
    scores = {f"held_out_over_{method}": ours.held_out - other.held_out for method, other in found.items()}
    return {"data": name, "k": ours.k, "seconds": ours.seconds, **times, **scores}


def _growth(scale: float) -> Iterator[str]:
    sizes = [max(2, int(k * scale)) for k in (20, 40, 80)]
    data = [case(Shape(3, k, int(20_000 * scale), 5, "tilted"), 0).X for k in sizes]
    times = fastest([lambda X=X: SpadesMixture().fit(X) for X in data], 2)  # type: ignore[misc]
    yield f"With n fixed and K = {sizes}, the times are in the ratio {np.round(np.divide(times, times[0]), 1)}."


def _torch_calls(n: int, d: int) -> str:
    calls: Counter[str] = Counter()

    class Counting(TorchFunctionMode):
        def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            calls[getattr(function, "__name__", "")] += 1
            return function(*args, **kwargs or {})

    X = case(Shape(d, 10, n, 7, "tilted"), 0).X
    with mock.patch.object(jit, "has_kernels", lambda tensor: False), Counting():
        SpadesMixture().fit(X)
    waits = sum(calls[name] for name in _WAITING)
    return (
        f"With kernels off, {n:,} × {d} rows make {calls.total():,} torch calls, of which {waits:,} wait for a device."
    )


def _file_size(d: int) -> str:
    rng, labels = np.random.default_rng(0), np.arange(1500) % 5
    X = rng.normal(size=(5, d))[labels] + rng.normal(size=(1500, d)) * rng.uniform(0.5, 1.5, (5, d))[labels]
    with tempfile.TemporaryDirectory() as folder:
        fit = SpadesMixture().fit(X)
        fit.save(path := Path(folder) / "mixture.json")
        return f"A {fit.covariance_type_} fit of {d} columns takes {path.stat().st_size / 1e6:.2f} MB."


def _command(n: int) -> str:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.csv"
        pd.DataFrame(case(Shape(8, 10, n, 5, "tilted"), 0).X.round(5), columns=[*"abcdefgh"]).to_csv(path, index=False)
        command, printed = [sys.executable, "-c", _PEAK, str(path), f"out={folder}"], list[bytes]()
        reading, ours = fastest([lambda: pd.read_csv(path), lambda: printed.append(check_output(command))], 3)
        ratio, peak = ours / reading, int(printed[-1].split(b"VmHWM:")[1].split()[0]) / 1e6
        return f"The command on {path.stat().st_size / 1e6:.0f} MB takes {ratio:.1f} times read_csv, and {peak:.2f} GB."
