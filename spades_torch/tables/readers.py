"""Read each file format into named columns of numbers."""

import gzip
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from ..data.arrays import check_count
from ..extras import require
from . import text
from .layout import Layout, arrange
from .numbers import evidence, parse_column
from .text import Row


@dataclass(frozen=True)
class Options:
    """What settles a file that is ambiguous. None means: work it out."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_lines: int = 0
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        check_count("data.skip_lines", self.skip_lines, least=0)
        if self.header not in (None, True, False):
            raise ValueError(f"data.header must be true or false, not {self.header!r}.")


@dataclass(frozen=True)
class Column:
    values: ndarray  # NaN where there is no number
    strays: list[tuple[int, str]] = field(default_factory=list)  # line and text of cells that are no numbers
    doubt: str | None = None  # why the column cannot be used until an option says how to read it
    remark: str | None = None  # a guess that the user should know of, if the column is used


@dataclass(frozen=True)
class Sheet:
    names: list[str] | None
    columns: list[Column]
    array: ndarray | None = None  # all columns together, if they can be used without a copy


def read(path: Path, options: Options, notes: list[str]) -> Sheet:
    """The format is told by the file's first bytes, so a wrong ending does no harm."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} is a folder, not a file." if path.is_dir() else f"There is no file {path}.")
    with open(path, "rb") as file:
        start = file.read(8)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("This is an old .xls or a password-protected workbook: save it as .xlsx or CSV.")
    for magic, kind, reader in (
        (b"\x93NUMPY", ".npy", _npy),
        (b"PAR1", "Parquet", _parquet),
        (b"PK\x03\x04", "xlsx", _xlsx),
    ):
        if start.startswith(magic):
            try:
                loaded = reader(path, options, notes)
            except ImportError:
                raise
            except Exception as error:  # each library has its own errors for a damaged file
                raise ValueError(f"{path} cannot be read as {kind}: {error}") from None
            return loaded if isinstance(loaded, Sheet) else _from_rows(loaded, "\t", options, notes)
    raw = gzip.decompress(path.read_bytes()) if start.startswith(b"\x1f\x8b") else path.read_bytes()
    content = text.decode(raw, options.encoding, notes)
    if options.skip_lines:
        content = "\n" * options.skip_lines + "".join(content.split("\n", options.skip_lines)[options.skip_lines :])
    rows, delimiter = text.split(content, options.delimiter)
    if delimiter == text.ONE_COLUMN and '\n"' in content[:10_000]:  # only a comma-separated file needs the quotes
        delimiter = ","
    return _from_rows(rows, delimiter, options, notes)


def _npy(path: Path, options: Options, notes: list[str]) -> Sheet:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.dtype.names:
        return Sheet(list(array.dtype.names), [_typed(array[name], options) for name in array.dtype.names])
    if array.ndim not in (1, 2) or array.dtype.kind not in "fiub":
        raise ValueError(f"it must hold real numbers in rows and columns, not {array.dtype} of shape {array.shape}.")
    array = array[:, None] if array.ndim == 1 else array
    return Sheet(None, [Column(values) for values in array.T], array)


def _parquet(path: Path, options: Options, notes: list[str]) -> Sheet:
    table = require("pyarrow.parquet", "parquet").read_table(path)
    return Sheet(table.column_names, [_typed(column.to_numpy(), options) for column in table.columns])


def _typed(values: ndarray, options: Options) -> Column:
    if values.dtype.kind in "fiu":
        return Column(values.astype(np.float64))
    cells = tuple("" if value is None else str(value).strip() for value in values)
    return _columns(Layout(None, list(range(1, len(cells) + 1)), [cells]), ",", options)[0]


def _xlsx(path: Path, options: Options, notes: list[str]) -> list[Row]:
    with open(path, "rb") as file:
        book = require("openpyxl", "xlsx").load_workbook(file, read_only=True, data_only=True)
        if options.sheet is not None and str(options.sheet) not in book.sheetnames:
            raise ValueError(f"it has no sheet {options.sheet!r}; its sheets are {', '.join(book.sheetnames)}.")
        for sheet in book.worksheets if options.sheet is None else [book[str(options.sheet)]]:
            sheet.reset_dimensions()  # some programs state the wrong size
            rows = [Row(line, list(map(_cell, cells))) for line, cells in enumerate(sheet.values, 1)]
            rows = [row for row in rows[options.skip_lines :] if any(row.cells)]
            if rows:
                break
    if options.sheet is None and len(book.sheetnames) > 1:
        notes.append(f"Read the sheet {sheet.title!r}. For another, set data.sheet.")
    width = max((len(row.cells) for row in rows), default=0)
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def _cell(value: Any) -> str:
    """A stored number gets an exponent, so that it cannot be taken for one with a thousands separator."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else f"{value:.17e}"
    return "" if value is None else str(value).strip()


def _from_rows(rows: list[Row], delimiter: str, options: Options, notes: list[str]) -> Sheet:
    layout = arrange(rows, options.header, notes)
    return Sheet(layout.names, _columns(layout, delimiter, options))


def _columns(layout: Layout, delimiter: str, options: Options) -> list[Column]:
    """A column's decimal mark comes from the option, else its cells, else the other columns, else the delimiter."""
    chosen = {"point": ".", "comma": ",", ".": ".", ",": ",", None: None}.get(options.decimal, "?")
    if chosen == "?":
        raise ValueError(f"data.decimal must be point or comma, not {options.decimal!r}.")
    signs = [evidence(cells) for cells in layout.columns]
    marks = {sign.decimal for sign in signs} - {None}
    shared = marks.pop() if len(marks) == 1 else None
    columns = []
    for cells, sign in zip(layout.columns, signs):
        decimal, doubt, remark = chosen or sign.decimal or shared, None, None
        if decimal is None and sign.doubtful is not None:
            cell = cells[sign.doubtful]
            where, fix = f"{cell!r} on line {layout.lines[sign.doubtful]}", "data.decimal=comma or data.decimal=point"
            if delimiter == "," and "," in cell:
                remark = (
                    f"The comma in {where} was read as a thousands separator. If it is not, set data.decimal=comma."
                )
            elif delimiter == ";" or "," in cell:
                doubt = f"The mark in {where} could be a decimal mark or a thousands separator. Set {fix}."
        values, strays = parse_column(cells, decimal or ".")
        columns.append(Column(values, _located(strays, cells, layout.lines), doubt, remark))
    return columns


def _located(places: list[int], cells: Sequence[str], lines: list[int]) -> list[tuple[int, str]]:
    return [(lines[i], cells[i]) for i in places]
