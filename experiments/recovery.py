"""Section 6.3.1 of the paper: find k* Gaussians among the M densities N(a j, 1)."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from spades_torch import GaussianDictionary, Spades

from .result import Result, panels, text

RULES: dict[str, dict[str, Any]] = {"cv": {"penalty": "cv", "refit": False, "nonnegative": False}, "auto": {}}
_LABELS = {"error": "median L2 error², with quartiles", "exact": "runs with the exact support, %"}


def against_size(measure: str, designs: Sequence[dict[str, Any]], runs: int, jobs: int) -> Result:
    """Figures 1 and 2: `measure` is "error" or "exact"."""
    cells = [(d["k"], d["spacing"], atoms, n) for d in designs for atoms in d["atoms"] for n in d["n"]]
    table = _simulate(cells, runs, jobs)
    figure, axes = panels(len(designs), 5.2, 4)
    for ax, (k, part) in zip(axes, table.groupby("k")):
        _draw(ax, part, "atoms", measure)
        ax.set(xlabel="dictionary size M", title=f"k* = {k}")
    return Result(table, figure, text(table.pivot_table(measure, ["k", "n", "rule"], "atoms")))


def against_spacing(spacings: Sequence[float], k: int, atoms: int, n: int, runs: int, jobs: int) -> Result:
    """Figure 3."""
    table = _simulate([(k, spacing, atoms, n) for spacing in spacings], runs, jobs)
    figure, axes = panels(2, 5.2, 4)
    for ax, measure in zip(axes, _LABELS):
        _draw(ax, table, "spacing", measure)
        ax.set(xlabel="distance between means", title=f"k* = {k}, M = {atoms}")
    return Result(table, figure, text(table.pivot_table(list(_LABELS), "spacing", "rule")))


def _simulate(cells: list[tuple[int, float, int, int]], runs: int, jobs: int) -> pd.DataFrame:
    done = Parallel(jobs, return_as="generator")(delayed(_cell)(*cell, runs) for cell in cells)
    return pd.DataFrame([row for rows in tqdm(done, total=len(cells), unit="setting") for row in rows])


def _cell(k: int, spacing: float, atoms: int, n: int, runs: int) -> list[dict[str, Any]]:
    dictionary = GaussianDictionary(spacing * np.arange(1.0, atoms + 1), 1.0)
    gram, truth = dictionary.gram().numpy(), (np.arange(atoms) < k) / k
    rng = np.random.default_rng([k, atoms, n, round(100 * spacing)])
    samples = spacing * (1 + rng.integers(k, size=(runs, n))) + rng.normal(size=(runs, n))
    rows = []
    for rule, options in RULES.items():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*selected nothing")  # which counts as a miss
            weights = np.stack([Spades(dictionary, **options).fit(X).weights_.numpy() for X in samples])
        low, error, high = np.quantile((((weights - truth) @ gram) * (weights - truth)).sum(1), [0.25, 0.5, 0.75])
        exact = 100 * ((weights != 0) == (truth != 0)).all(1).mean()
        setting = {"k": k, "spacing": spacing, "atoms": atoms, "n": n, "rule": rule}
        rows.append({**setting, "exact": exact, "error": error, "error_q25": low, "error_q75": high})
    return rows


def _draw(ax: Any, table: pd.DataFrame, x: str, measure: str) -> None:
    sizes = sorted(set(table.n))
    for (rule, n), part in table.groupby(["rule", "n"]):
        bars = [part.error - part.error_q25, part.error_q75 - part.error] if measure == "error" else None
        style = {"color": f"C{sizes.index(n)}", "capsize": 2, "markersize": 4, "label": f"{rule}, n = {n}"}
        ax.errorbar(part[x], part[measure], bars, fmt="o-" if rule == "cv" else "s--", **style)
    ax.set(ylabel=_LABELS[measure], **({"yscale": "log"} if measure == "error" else {"ylim": (-3, 103)}))
    ax.legend(ncols=2, fontsize="small", frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.18))
