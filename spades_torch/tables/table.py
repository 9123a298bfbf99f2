"""Choose the columns and rows of a file that a fit uses, and say what was left out."""

import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from ..data.arrays import check_choice, check_width
from ..data.files import as_path
from .readers import read
from .roles import CLOCK, LABELS, ROW_NUMBERS, is_named_as_labels, names_classes, reason_to_skip
from .sheet import Column, Options

_NO_GROUP = "(none)"
_NO_LABEL = ["NA", "N/A", "n/a", "NaN", "nan", "#N/A", "<NA>", "NULL", "?"]  # "none" may well be a class
_BLOCK = 2**16


@dataclass(frozen=True)
class Table:
    source: str
    columns: list[str]
    values: ndarray  # (used rows, columns), with NaN in the gaps
    used: ndarray  # (all rows,): False for those that are left out
    weights: ndarray | None = None
    notes: list[str] = field(default_factory=list)
    truth: ndarray | None = None  # each row's true component, for generated data
    n_samples: float | None = None  # what the weights stand for
    groups: ndarray | None = None  # each used row's sample, as text
    labels: pd.Series | None = None  # each used row's class, as text or None, under the column's name
    supervised: bool = False  # whether they are to be learnt, and not only shown against the clusters

    @property
    def named(self) -> Any:
        """The rows with their names. A memory map stays one, so that it is read in batches."""
        if isinstance(self.values, np.memmap):
            return self.values
        return pd.DataFrame(self.values, columns=self.columns, copy=False)


def read_table(
    path: str | None,
    columns: Sequence[Any] | str | None = None,
    exclude: Sequence[Any] | str | None = None,
    weights: Any = None,
    n_samples: float | None = None,
    groups: Any = None,
    missing: str = "keep",
    labels: Any = None,
    **options: Any,
) -> Table:
    """Read CSV, TSV, plain text, `.npy`, Parquet, xlsx or FCS. `options` are those of `sheet.Options`."""
    if path is None:
        raise ValueError("No file was given. Usage: spades-torch FILE [key=value ...]")
    check_choice("data.missing", missing, ("keep", "drop"))
    notes: list[str] = []
    file = as_path(path)
    sheet = read(
        file, Options(texts=tuple(str(name) for name in (groups, labels) if name is not None), **options), notes
    )
    if not sheet.columns or not len(sheet.columns[0].values):
        raise ValueError("The file has no rows.")

    found = dict(zip(_unique(sheet.names or [""] * len(sheet.columns)), sheet.columns))
    known = dict(zip(sheet.aliases, found)) | {name: name for name in found}
    weight_name, group_name, label_name = (
        None if name is None else _known([name], known)[0] for name in (weights, groups, labels)
    )
    barred = {group_name, label_name, *_known(exclude or [], known)}
    if columns is None:
        names = _measurements(found, sheet.names, barred | {weight_name}, weight_name is not None, notes)
    else:
        names = [name for name in dict.fromkeys(_known(columns, known)) if name not in barred]
    if not names:
        raise ValueError(" ".join(["There is no numeric column to fit.", *notes[-1:]]))
    check_width(len(names))

    needed = {name: found[name] for name in [*names, *([weight_name] if weight_name else [])]}
    used = _usable_rows(
        needed, list(needed) if missing == "drop" else [weight_name] if weight_name else [], names, notes
    )
    if sheet.array is not None and names == list(found) and used.all() and not _has_infinity(sheet.array):
        values = sheet.array
    else:
        values = np.stack([found[name].values[used] for name in names], 1).astype(np.float64, copy=False)
        values[np.isinf(values)] = np.nan

    row_weights = None if weight_name is None else _weights(found[weight_name].values[used], weight_name)
    row_groups = None if group_name is None else _texts(found[group_name], _NO_GROUP)[used]
    left_out = (name for name in found if name not in (*needed, group_name))
    shown = label_name or min(
        (name for name in left_out if names_classes(found[name]) or reason_to_skip(found[name], name) == LABELS),
        key=lambda name: not is_named_as_labels(name),
        default=None,
    )
    classes = (
        None if shown is None else pd.Series(_texts(found[shown], None)[used], name=shown).replace(_NO_LABEL, None)
    )
    return Table(
        file.name, names, values, used, row_weights, notes, None, n_samples, row_groups, classes, bool(label_name)
    )


def _measurements(
    found: dict[str, Column], given: list[str] | None, barred: set[str | None], weighted: bool, notes: list[str]
) -> list[str]:
    named = zip(found.items(), given or found)
    reasons = {name: reason_to_skip(column, original) for (name, column), original in named if name not in barred}
    if all(reasons.values()):  # then these are sorted times, or the bins of a histogram
        sorted_values = (CLOCK, ROW_NUMBERS) if weighted else (CLOCK,)
        reasons |= dict.fromkeys([name for name, reason in reasons.items() if reason in sorted_values][-1:])

    if left_out := [f"{name} ({reason})" for name, reason in reasons.items() if reason]:
        usable = [name for name, reason in reasons.items() if reason and _is_numeric(found[name])]
        which = "one" if len(usable) == len(left_out) else " or ".join(usable[:5])
        advice = f" To use {which}, list it in data.columns." if usable else ""
        notes.append(f"Columns left out: {', '.join(left_out)}.{advice}")
    return [name for name, reason in reasons.items() if not reason]


def _is_numeric(column: Column) -> bool:
    return int(np.isfinite(column.values).sum()) >= max(1, len(column.strays))


def _has_infinity(array: ndarray) -> bool:
    return any(np.isinf(array[start : start + _BLOCK]).any() for start in range(0, len(array), _BLOCK))


def _weights(values: ndarray, name: str) -> ndarray:
    if (values < 0).any():
        raise ValueError(f"The weights in column {name!r} must not be negative, but one is {values.min():g}.")
    return np.asarray(values, np.float64)


def _texts(column: Column, empty: str | None) -> ndarray:
    codes, values = pd.factorize(np.asarray(column.values if column.text is None else column.text, object))
    names = [f"{value:.15g}" if isinstance(value, float) else str(value) for value in values]
    names = [" ".join(unicodedata.normalize("NFC", name).split()) for name in names]  # names that look alike are one
    return np.array([name or empty for name in [*names, ""]], object)[codes]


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


def _known(wanted: Sequence[Any] | str, known: dict[str, str]) -> list[str]:
    names = [
        unicodedata.normalize("NFC", str(name)) for name in ([wanted] if isinstance(wanted, str | int) else wanted)
    ]
    for name in names:
        if name not in known:
            found = list(dict.fromkeys(known.values()))
            listed = ", ".join(map(repr, found[:20])) + (", …" if len(found) > 20 else "")
            raise ValueError(f"The file has no column {name!r}. Its columns are {listed}.")
    return [known[name] for name in names]


def _usable_rows(columns: dict[str, Column], required: list[str], measured: list[str], notes: list[str]) -> ndarray:
    """Those with a value in every `required` column, and in some `measured` one."""
    length = len(columns[measured[0]].values)
    whole, seen, gaps = np.ones(length, bool), np.zeros(length, bool), {}
    for name, column in columns.items():
        present = np.isfinite(column.values)
        notes += _remarks(name, column, bool(present.any()))
        whole &= present | (name not in required)
        seen |= present & (name in measured)
        gaps[name] = ~present

    used = whole & seen
    if not used.any():
        raise ValueError(
            f"Every row has a missing value ({_worst(gaps, ~used)}). Leave out such columns with data.exclude."
        )
    if count := int((~used).sum()):
        rows = "1 row" if count == 1 else f"{count} rows"
        notes.append(f"{rows} of {length} left out for missing values ({_worst(gaps, ~used)}).")
    if count := int((np.logical_or.reduce(list(gaps.values())) & used).sum()):
        notes.append(
            f"Missing values in {count} of {length} rows ({_worst(gaps, used)}). Such rows count with the values that "
            "they have, which assumes that the gaps are at random. To leave them out, set data.missing=drop."
        )
    return used


def _remarks(name: str, column: Column, has_numbers: bool) -> Iterator[str]:
    if column.doubt:
        raise ValueError(f"Column {name!r}: {column.doubt}")
    if not has_numbers:
        example = f": line {column.strays[0][0]} has {column.strays[0][1]!r}" if column.strays else ""
        raise ValueError(f"Column {name!r} holds no numbers{example}.")
    if column.remark:
        yield f"Column {name!r}: {column.remark}"
    if column.strays:
        shown = ", ".join(f"{cell[:30]!r} on line {line}" for line, cell in column.strays[:5])
        more = f" and {len(column.strays) - 5} more" if len(column.strays) > 5 else ""
        yield f"Column {name!r} has text where a number should be, taken as missing: {shown}{more}."


def _worst(gaps: dict[str, ndarray], among: ndarray) -> str:
    """The columns with the most gaps among some rows, and how many."""
    counts = {name: int((missing & among).sum()) for name, missing in gaps.items()}
    return ", ".join(f"{name}: {counts[name]}" for name in sorted(counts, key=lambda n: -counts[n])[:5] if counts[name])
