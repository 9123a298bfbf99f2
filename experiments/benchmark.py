"""Exact K, ARI, held-out log-likelihood, time and memory of every method on the same cases."""

import os
import platform
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from . import messy, shapes
from .labelled import agreement, tables
from .mixtures import SUITES, case, suite
from .peers import METHODS, Task, missing
from .result import Result, panels, text

_GROUPS = {"messy": messy.suite, "stretched": shapes.stretched}  # generated suites that are judged by their clusters
_FIRST_FIT = """
import time, numpy, spades_torch
X, model = numpy.random.default_rng(0).normal(size=(500, 2)), spades_torch.SpadesMixture()
started = time.perf_counter(); model.fit(X); print(time.perf_counter() - started)
"""


def run(
    suites: Sequence[str],
    seeds: Sequence[int],
    folder: str | None,
    hold_out: float,
    methods: Sequence[str],
    threads: int,
    time_limit: float,
    compilation: bool,
) -> Result:
    """`folder` is read by `labelled.tables`. `hold_out` is the share of its rows kept from the fit."""
    notes = [f"{platform.machine()}, {threads} threads of {os.cpu_count()} cores, torch {torch.__version__}"]
    notes += [f"{method} is left out: it needs {missing(method)}." for method in methods if missing(method)]
    methods = [method for method in methods if not missing(method)]
    if compilation:
        notes.append(_compilation())
    cases = [
        (name, seed, data)
        for name in suites
        for seed in seeds
        for data in (_GROUPS[name](seed) if name in _GROUPS else suite(name, seed))
    ]
    cases += [(name, 0, data) for name, data in tables(folder, hold_out)]
    warm = case(SUITES["tiny"][0], 0)
    rows = []
    with threadpool_limits(threads), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for method in methods:
            METHODS[method](Task(warm.X, warm.X, 4, time_limit, True))
        for name, seed, data in tqdm(cases, unit="case"):
            held_out = data.X[:10] if data.held_out is None else data.held_out
            task = Task(data.X, held_out, max(10, int(1.5 * data.k)), time_limit, name in SUITES)
            for method in methods:
                row = {"suite": name, "seed": seed, "case": data.name, "true_k": data.k, "method": method}
                if (found := METHODS[method](task)) is None:
                    rows.append({**row, "seconds": time_limit, "unfinished": True})
                    continue
                score = np.nan if data.held_out is None else found.held_out
                quality = {"k": found.k, "ari": agreement(data, found.labels), "held_out": score}
                rows.append(
                    {**row, **quality, "seconds": found.seconds, "megabytes": found.megabytes, "unfinished": False}
                )
    return _report(pd.DataFrame(rows), notes)


def _compilation() -> str:
    with tempfile.TemporaryDirectory() as cache:
        command, environment = [sys.executable, "-c", _FIRST_FIT], {**os.environ, "NUMBA_CACHE_DIR": cache}
        cold, cached = (float(subprocess.check_output(command, env=environment)) for _ in range(2))
    return f"Not in the table: a process's first fit takes {cold:.1f} s when it compiles and {cached:.1f} s after."


def _report(table: pd.DataFrame, notes: list[str]) -> Result:
    table["exact"] = table.k == table.true_k
    first = table.groupby(["suite", "seed", "case"], sort=False).transform("first")
    compared = table.assign(held_out=table.held_out - first.held_out, first_seconds=first.seconds)
    summary = compared.groupby(["suite", "method"], sort=False).agg(
        cases=("exact", "size"),
        exact=("exact", "sum"),
        unfinished=("unfinished", "sum"),
        ari=("ari", "mean"),
        held_out_vs_first=("held_out", "mean"),
        seconds=("seconds", "sum"),
        time_vs_first=("first_seconds", "sum"),
        peak_mb=("megabytes", "max"),
    )
    summary["time_vs_first"] = summary.seconds / summary.time_vs_first
    best_ari = table.groupby(["suite", "seed", "case"]).ari.transform("max")
    lost = table.assign(best_ari=best_ari)[(table.method == "ours") & (~table.exact | (table.ari < best_ari - 0.02))]
    parts = [*notes, text(summary)]
    if len(labelled := table[~table.suite.isin([*SUITES, *_GROUPS])]):
        parts.append(text(labelled.pivot_table(["k", "ari"], ["case", "true_k"], "method", sort=False)))
    columns = ["suite", "seed", "case", "true_k", "k", "ari", "best_ari"]
    parts.append("Cases that we miss or lose:\n" + (text(lost[columns]) if len(lost) else "none"))

    figure, (right, clock) = panels(2, 5.2, 3.8)
    (100 * summary.exact / summary.cases).unstack(sort=False).plot.bar(
        ax=right, rot=0, ylabel="exact K, %", xlabel="", legend=False
    )
    summary.time_vs_first.unstack(sort=False).plot.bar(
        ax=clock, rot=0, logy=True, ylabel="time over ours", xlabel="", legend=False
    )
    figure.legend(*right.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    return Result(table, figure, "\n\n".join(parts))
