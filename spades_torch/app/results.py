"""Write a run's files, all or none."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch

from ..data.batches import Batches
from ..data.files import replacing
from ..estimators.mixture import SpadesMixture, model_of
from ..tables.table import Table
from .report import render

_BLOCK = 2**16


def judge(fit: SpadesMixture, table: Table) -> pd.DataFrame:
    """Score the used rows, once for all that the command says of them."""
    model = model_of(fit)
    parts = [model.verdicts(rows) for rows, _ in Batches(table.values)]
    return pd.DataFrame(
        {name: torch.cat(part).numpy() for name, part in zip(parts[0]._fields, zip(*parts))}, copy=False
    )


def write_results(
    out: Path, fit: SpadesMixture, table: Table, verdicts: pd.DataFrame, notes: list[str], saved: bool
) -> list[Path]:
    """A run that labels with a saved mixture writes no new `mixture.json`."""
    out.mkdir(parents=True, exist_ok=True)
    paths = [out / name for name in ("labels.csv", "report.html", "mixture.json")[: 2 if saved else 3]]
    with replacing(*paths) as drafts:
        _write_labels(drafts[0], verdicts, table.used)
        drafts[1].write_text(render(fit, table, notes, saved), encoding="utf-8")
        if not saved:
            fit.save(drafts[2])
    return paths


def _write_labels(path: Path, verdicts: pd.DataFrame, used: np.ndarray) -> None:
    done = 0
    with open(path, "w", encoding="utf-8", newline="") as file:
        for start in range(0, len(used), _BLOCK):
            places = np.flatnonzero(used[start : start + _BLOCK])
            block = verdicts[done : done + len(places)].astype({"component": "Int64", "cluster": "Int64"})
            block = block.set_axis(places).reindex(range(min(_BLOCK, len(used) - start)))
            block.to_csv(file, index=False, header=start == 0, float_format="%.10g", lineterminator="\n")
            done += len(places)
