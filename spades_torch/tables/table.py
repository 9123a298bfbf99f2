"""Choose the columns and rows of a file that a fit uses, and say what was left out."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from ..columns.width import check_width
from .readers import read
from .sheet import Column, Options

_COUNTERS = re.compile(
    r"(.*[ _.])?(id|index|idx|row|rowid|rownames|no\.?|nr\.?)|#|unnamed: \d+|__index_level_\d+__|", re.IGNORECASE
)
_LABELS = re.compile(r"labels?|class|cluster", re.IGNORECASE)
_DATES = re.compile(r"(.*[ _.])?(date|datum|timestamp)([ _.].*)?", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    source: str
    columns: list[str]
    values: ndarray  # (used rows, columns)
    used: ndarray  # (all rows,): False for those with a missing value
    weights: ndarray | None = None
    notes: list[str] = field(default_factory=list)
    truth: ndarray | None = None  # each row's true component, for generated data
    n_samples: float | None = None  # what the weights stand for


def read_table(
    path: str | None,
    columns: Sequence[Any] | str | None = None,
    exclude: Sequence[Any] | str | None = None,
    weights: Any = None,
    n_samples: float | None = None,
    **options: Any,
) -> Table:
    """Read CSV, TSV, plain text, `.npy`, Parquet or xlsx. `options` are those of `sheet.Options`."""
    if path is None:
        raise ValueError("No file was given. Usage: spades-torch FILE [key=value ...]")
    notes: list[str] = []
    sheet = read(Path(str(path)).expanduser(), Options(**options), notes)
    if not sheet.columns or not len(sheet.columns[0].values):
        raise ValueError("The file has no rows.")
    given = sheet.names or [""] * len(sheet.columns)
    found = dict(zip(_unique(given), sheet.columns))
    weight_name = None if weights is None else _known([weights], found)[0]
    if columns is None:
        barred, left_out, names = {weight_name, *_known(exclude or [], found)}, [], []
        for (name, column), original in zip(found.items(), given):
            reason = None if name in barred else _reason_to_skip(column, original if sheet.names else name)
            left_out += [f"{name} ({reason})"] if reason else []
            names += [] if reason or name in barred else [name]
        if left_out:
            notes.append(f"Columns left out: {', '.join(left_out)}. To use one, list it in data.columns.")
    else:
        barred = set(_known(exclude or [], found))
        names = [name for name in dict.fromkeys(_known(columns, found)) if name not in barred]
    if not names:
        raise ValueError(" ".join(["There is no numeric column to fit.", *notes[-1:]]))
    check_width(len(names))

    used = _complete_rows({name: found[name] for name in [*names, *([weight_name] if weight_name else [])]}, notes)
    if sheet.array is not None and names == list(found) and used.all():
        values = sheet.array
    else:
        values = np.stack([found[name].values[used] for name in names], 1).astype(np.float64, copy=False)
    row_weights = None if weight_name is None else np.asarray(found[weight_name].values[used], np.float64)
    if row_weights is not None and (row_weights < 0).any():
        raise ValueError(
            f"The weights in column {weight_name!r} must not be negative, but one is {row_weights.min():g}."
        )
    return Table(Path(str(path)).name, names, values, used, row_weights, notes, n_samples=n_samples)


def _unique(given: list[str]) -> list[str]:
    """Names for all columns: x1, x2, … where there is none, and a suffix on repeats."""
    names: dict[str, None] = {}
    for j, name in enumerate(given, 1):
        name = stem = unicodedata.normalize("NFC", name) or f"x{j}"
        repeat = 1
        while name in names or (not given[j - 1] and name in given):
            repeat += 1
            name = f"{stem}_{repeat}"
        names[name] = None
    return list(names)


def _known(wanted: Sequence[Any] | str, found: dict[str, Column]) -> list[str]:
    names = [
        unicodedata.normalize("NFC", str(name)) for name in ([wanted] if isinstance(wanted, str | int) else wanted)
    ]
    for name in names:
        if name not in found:
            listed = ", ".join(map(repr, list(found)[:20])) + (", …" if len(found) > 20 else "")
            raise ValueError(f"The file has no column {name!r}. Its columns are {listed}.")
    return names


def _reason_to_skip(column: Column, name: str) -> str | None:
    present = np.isfinite(column.values)
    count = int(present.sum())
    if len(column.strays) > count:
        dated = re.match(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}|\d{1,2}:\d\d", column.strays[0][1])
        return "dates" if dated else f"text, such as {column.strays[0][1][:20]!r} on line {column.strays[0][0]}"
    if not count:
        return "empty"
    if _DATES.fullmatch(name):
        return "dates"
    if (column.values[:1000][present[:1000]] % 1 != 0).any():
        return None
    values = np.sort(column.values[present])
    if (values % 1 != 0).any():
        return None
    steps = np.diff(values)
    if count >= 5 and ((steps == 1).all() or ((steps > 0).all() and _COUNTERS.fullmatch(name))):
        return "row numbers"
    month, day = values // 100 % 100, values % 100
    if (
        values[0] > 19000000
        and values[-1] < 21000000
        and ((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all()
    ):
        return "dates"
    return "labels" if _LABELS.fullmatch(name) else None


def _complete_rows(columns: dict[str, Column], notes: list[str]) -> ndarray:
    used, gaps = np.ones(len(next(iter(columns.values())).values), bool), {}
    for name, column in columns.items():
        present = np.isfinite(column.values)
        if column.doubt:
            raise ValueError(f"Column {name!r}: {column.doubt}")
        if not present.any():
            example = f": line {column.strays[0][0]} has {column.strays[0][1]!r}" if column.strays else ""
            raise ValueError(f"Column {name!r} holds no numbers{example}.")
        if column.remark:
            notes.append(f"Column {name!r}: {column.remark}")
        if column.strays:
            shown = ", ".join(f"{cell[:30]!r} on line {line}" for line, cell in column.strays[:5])
            more = f" and {len(column.strays) - 5} more" if len(column.strays) > 5 else ""
            notes.append(f"Column {name!r} has text where a number should be, taken as missing: {shown}{more}.")
        used &= present
        gaps[name] = int((~present).sum())
    if not used.all():
        worst = ", ".join(
            f"{name}: {gaps[name]}" for name in sorted(gaps, key=lambda name: -gaps[name])[:5] if gaps[name]
        )
        if not used.any():
            raise ValueError(f"Every row has a missing value ({worst}). Leave out such columns with data.exclude.")
        count = int((~used).sum())
        notes.append(f"{count} {'row' if count == 1 else 'rows'} of {len(used)} left out for missing values ({worst}).")
    return used
