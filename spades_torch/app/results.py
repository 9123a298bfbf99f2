"""Write a run's files, all or none."""

import csv
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..compiled.digits import as_csv
from ..data.files import replacing
from ..inference.composition import Composition
from .outcome import Outcome
from .report.page import render
from .report.profiles import Profiles

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_BLOCK = 2**16


def write_results(out: Path, outcome: Outcome, profiles: Profiles) -> list[Path]:
    """A run that only labels with a saved mixture writes no new `mixture.json`."""
    writers: dict[str, Callable[[Path], Any]] = {
        "report.html": lambda path: path.write_text(render(outcome, profiles), encoding="utf-8"),
    }
    if outcome.composition and outcome.composition.groups is not None:
        writers["composition.csv"] = partial(_write_composition, outcome.composition)
    if not outcome.saved or outcome.known:
        writers["mixture.json"] = outcome.fit.save
    out.mkdir(parents=True, exist_ok=True)
    paths = [out / name for name in ("labels.csv", *writers)]
    with replacing(*paths) as (labels, *drafts), ThreadPoolExecutor(1) as beside:
        labelling = beside.submit(_write_labels, labels, outcome)  # a kernel, which runs while the report is drawn
        for write, draft in zip(writers.values(), drafts):
            write(draft)
        labelling.result()
    return paths


def _write_composition(found: Composition, path: Path) -> None:
    """A spreadsheet would run a name that starts as a formula does, so it gets the mark of text."""
    frame = found.to_frame().rename(index=lambda name: "'" * name.startswith(_FORMULA_STARTS) + name)
    frame.round(6).to_csv(path, quoting=csv.QUOTE_NONNUMERIC, encoding="utf-8")


def _write_labels(path: Path, outcome: Outcome) -> None:
    verdicts, done = outcome.verdicts, 0
    with open(path, "wb") as file:
        file.write(",".join(verdicts.columns).encode() + b"\n")
        for start in range(0, len(outcome.table.used), _BLOCK):
            used = outcome.table.used[start : start + _BLOCK]
            block, count = np.full((len(used), verdicts.shape[1]), np.nan), int(used.sum())
            block[used] = verdicts[done : done + count].to_numpy()
            file.write(as_csv(block))
            done += count
