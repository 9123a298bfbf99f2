"""Read each file format into named columns of numbers."""

import gzip
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from ..extras import require
from . import text
from .bulk import Format, read_body
from .layout import Layout, arrange
from .numbers import evidence, parse_column
from .sheet import Column, Options, Sheet
from .text import Row

_BULK_FROM = 2**20  # bytes; smaller files take the careful reader well under a second
_HEAD = 2**18  # bytes at each end of a file that settle its layout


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
    if start.startswith(b"\x1f\x8b"):
        return _from_rows(*_text_rows(gzip.decompress(path.read_bytes()), options, notes), options, notes)
    quick = _bulk(path, options, notes) if path.stat().st_size > _BULK_FROM else None
    return quick or _from_rows(*_text_rows(path.read_bytes(), options, notes), options, notes)


def _text_rows(raw: bytes, options: Options, notes: list[str]) -> tuple[list[Row], str]:
    content = text.decode(raw, options.encoding, notes)
    if options.skip_lines:
        content = "\n" * options.skip_lines + "".join(content.split("\n", options.skip_lines)[options.skip_lines :])
    rows, delimiter = text.split(content, options.delimiter)
    if delimiter == text.ONE_COLUMN and '\n"' in content[:10_000]:  # only a comma-separated file needs the quotes
        delimiter = ","
    return rows, delimiter


def _bulk(path: Path, options: Options, notes: list[str]) -> Sheet | None:
    """Read the first and last lines with care, and the whole file quickly if those are ordinary."""
    with open(path, "rb") as file:
        head = file.read(_HEAD) + file.readline()
        file.seek(-_HEAD // 16, os.SEEK_END)
        tail = file.read().partition(b"\n")[2]
    own_notes: list[str] = []
    try:
        (head + tail).decode("utf-8")
        rows, delimiter = _text_rows(head + tail, options, own_notes)
        layout = arrange(rows, options.header, own_notes)
    except ValueError:
        return None
    lines = head.split(b"\n")
    ends_in_data = layout.lines[-1] == rows[-1].line and tail.strip()
    if not ends_in_data or layout.lines[0] >= len(lines) or options.encoding or re.search(b"\r(?!\n)", head):
        return None
    decimals, columns = _decimals_and_columns(layout, delimiter, options)
    separator = {text.WHITESPACE: r"\s+", text.ONE_COLUMN: "\x1f"}.get(delimiter, delimiter)
    marks = set(decimals) - {None} or ({"."} if delimiter != ";" else set())
    if len(marks) != 1 or separator in marks:
        return None
    start = sum(len(line) + 1 for line in lines[: layout.lines[0] - 1])
    sheet = read_body(path, Sheet(layout.names, columns), Format(separator, str(marks.pop()), start))
    notes += own_notes if sheet else []
    return sheet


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
    return _decimals_and_columns(layout, delimiter, options)[1]


def _decimals_and_columns(layout: Layout, delimiter: str, options: Options) -> tuple[list[str | None], list[Column]]:
    """A column's decimal mark comes from the option, else its cells, else the other columns, else the delimiter."""
    chosen = {"point": ".", "comma": ",", ".": ".", ",": ",", None: None}.get(options.decimal, "?")
    if chosen == "?":
        raise ValueError(f"data.decimal must be point or comma, not {options.decimal!r}.")
    signs = [evidence(cells) for cells in layout.columns]
    marks = {sign.decimal for sign in signs} - {None}
    shared = marks.pop() if len(marks) == 1 else None
    decimals, columns = [], []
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
        decimals.append(decimal)
    return decimals, columns


def _located(places: list[int], cells: Sequence[str], lines: list[int]) -> list[tuple[int, str]]:
    return [(lines[i], cells[i]) for i in places]
