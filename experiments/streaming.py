"""Time and peak memory of a fit that streams a `.npy` file, against the number of rows."""

import tempfile
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import tqdm

from spades_torch import SpadesMixture

from .measuring import measure, resident
from .mixtures import Shape, truth
from .result import Result, panels, text

_BLOCK = 250_000


def run(sizes: Sequence[int], d: int, k: int, rare: float, seed: int) -> Result:
    """One of the k components holds the share `rare`. Each fit has a new process, whose whole peak is reported."""
    rng = np.random.default_rng(seed)
    source = truth(Shape(d, k, 10**6, 5, "tilted"), rng)
    source = source._replace(weights=np.r_[rare, source.weights[1:] / source.weights[1:].sum() * (1 - rare)])
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for n in tqdm(sizes, unit="size"):
            path = Path(folder) / f"{n}.npy"
            file = np.lib.format.open_memmap(path, "w+", np.float32, (n, d))
            for start in range(0, n, _BLOCK):
                file[start : start + _BLOCK] = source.draw(min(_BLOCK, n - start), rng)[0]
            file.flush()
            with ProcessPoolExecutor(1, get_context("spawn")) as process:
                rows.append({"rows": n, **process.submit(_fit, path, source.means).result()})
    table = pd.DataFrame(rows)
    figure, axes = panels(2)
    for ax, column in zip(axes, ("seconds", "peak_mb")):
        table[f"{column}_ratio"] = table[column] / table[column][0]
        ax.bar([f"{n:,}" for n in sizes], table[column])
        ax.set(xlabel="rows", ylabel=column)
    return Result(table, figure, text(table))


def _fit(path: Path, means: np.ndarray) -> dict[str, float]:
    SpadesMixture(sample_size=100).fit(np.random.default_rng(0).normal(size=(2000, 2)))  # loads the kernels
    fit, seconds, rise = measure(lambda: SpadesMixture().fit(path))
    found = (np.linalg.norm(means[:, None] - fit.means_, axis=2).min(1) < 0.5).sum()
    return {
        "components": fit.n_components_,
        "true_found": found,
        "seconds": seconds,
        "peak_mb": resident(),
        "rise_mb": rise,
    }
