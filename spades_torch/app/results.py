"""Write a run's files, all or none."""

from pathlib import Path

import numpy as np
import pandas as pd

from ..data.arrays import as_rows
from ..data.files import replacing
from ..mixture.estimator import SpadesMixture
from .report import render
from .table import Table

_BLOCK = 2**16


def write_results(out: Path, fit: SpadesMixture, table: Table, notes: list[str], saved: bool) -> list[Path]:
    """A run that labels with a saved mixture writes no new `mixture.json`."""
    out.mkdir(parents=True, exist_ok=True)
    paths = [out / name for name in ("labels.csv", "report.html", "mixture.json")[: 2 if saved else 3]]
    with replacing(*paths) as drafts:
        _write_labels(drafts[0], fit, table)
        drafts[1].write_text(render(fit, table, notes, saved), encoding="utf-8")
        if not saved:
            fit.save(drafts[2])
    return paths


def _write_labels(path: Path, fit: SpadesMixture, table: Table) -> None:
    model, done = fit._model, 0
    with open(path, "w", encoding="utf-8", newline="") as file:
        for start in range(0, len(table.used), _BLOCK):
            used = table.used[start : start + _BLOCK]
            rows, done = as_rows(table.values[done : done + used.sum()]), done + used.sum()
            likeliest = [shares.max(1) for shares in model.responsibilities(rows)]
            labels = {
                "component": pd.array(np.concatenate([best.indices for best in likeliest]), dtype="Int64"),
                "cluster": pd.array(model.cluster_labels(rows).numpy(), dtype="Int64"),
                "probability": np.concatenate([best.values for best in likeliest]),
                "log_density": model.log_density(rows).numpy(),
            }
            block = pd.DataFrame(labels, index=np.flatnonzero(used)).reindex(range(len(used)))
            block.to_csv(file, index=False, header=start == 0, float_format="%.10g", lineterminator="\n")
