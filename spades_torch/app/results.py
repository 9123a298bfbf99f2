"""Write a run's files, all or none."""

import csv
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow.csv import WriteOptions, write_csv

from ..data.files import as_path, replacing
from ..estimators.classifier import exported
from ..estimators.mixture import writers_of
from ..inference.composition import Composition
from ..tables.numbers import is_number
from ..updating.rows_file import rows_path
from .outcome import Outcome
from .report.page import render
from .report.profiles import Profiles

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
MIXTURE = "mixture.json"
_LABELS, _REPORT, _COMPOSITION = "labels.csv", "report.html", "composition.csv"


def is_same(path: Path, setting: Any) -> bool:
    """Whether a setting names this file, by whatever path or link."""
    return setting is not None and path.exists() and as_path(setting).exists() and path.samefile(as_path(setting))


def check_inputs(out: Path, data: Any, mixture: Any, checkpoint: Any) -> None:
    """Refuse if a result could replace a file that the run reads. Only an update writes the mixture that it reads."""
    for path in (out / _LABELS, out / _REPORT, out / _COMPOSITION, out / MIXTURE, rows_path(out / MIXTURE)):
        if any(is_same(path, given) for given in (data, checkpoint, None if path.name == MIXTURE else mixture)):
            raise ValueError(
                f"The results would replace {path}, which this run reads. Choose another folder with out=."
            )


def write_results(out: Path, outcome: Outcome, profiles: Profiles, keep_rows: bool) -> list[Path]:
    """A run that only labels with a saved mixture writes no new `mixture.json`. Earlier results do not stay."""
    writers: dict[Path, Callable[[Path], Any]] = {
        out / _REPORT: lambda path: path.write_text(render(outcome, profiles), encoding="utf-8"),
    }
    stale = [out / _COMPOSITION]
    if outcome.composition and outcome.composition.groups is not None:
        writers[out / _COMPOSITION] = partial(_write_composition, outcome.composition)
    if not outcome.saved or outcome.updated:
        more = {"classifier": exported(outcome.classifier)} if outcome.classifier else {}
        writers |= writers_of(outcome.fit, out / MIXTURE, keep_rows, **more)
        stale.append(rows_path(out / MIXTURE))
    out.mkdir(parents=True, exist_ok=True)
    paths = [out / _LABELS, *writers]
    with replacing(*paths, stale=stale) as (labels, *drafts), ThreadPoolExecutor(1) as beside:
        labelling = beside.submit(_write_labels, labels, outcome)  # Arrow works while the report is drawn
        for write, draft in zip(writers.values(), drafts):
            write(draft)
        labelling.result()
    return paths


def _write_composition(found: Composition, path: Path) -> None:
    frame = found.to_frame().rename(index=_as_text)
    frame.round(6).to_csv(path, quoting=csv.QUOTE_NONNUMERIC, encoding="utf-8")


def _as_text(name: str) -> str:
    """A spreadsheet would run a name that starts as a formula does, so it gets the mark of text."""
    return "'" * (name.startswith(_FORMULA_STARTS) and not is_number(name)) + name


def _write_labels(path: Path, outcome: Outcome) -> None:
    verdicts, used = outcome.verdicts, outcome.table.used
    if "class" in verdicts:
        verdicts = verdicts.assign(**{"class": verdicts["class"].astype(str).map(_as_text)})
    table = pa.Table.from_pandas(verdicts, preserve_index=False)
    with open(path, "wb") as file:
        file.write(",".join(verdicts.columns).encode() + b"\n")  # Arrow would quote the names
        rows = table if used.all() else table.take(pa.array(used.cumsum() - 1, mask=~used))
        write_csv(rows, file, WriteOptions(include_header=False))
