"""Read the formats that are not text: `.npy`, Parquet and xlsx."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy import ndarray

from ..extras import require
from .cells import from_words
from .numbers import Stored, is_quantity
from .sheet import Column, Options, Sheet
from .text import Row

_TABLE_ROWS = 5  # a sheet with fewer rows of numbers may be a cover with a version and a date


def npy(path: Path, options: Options, notes: list[str]) -> Sheet:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.dtype.names:
        if nested := [name for name in array.dtype.names if array[name].ndim != 1 or array[name].dtype.names]:
            raise ValueError(f"its field {nested[0]!r} holds several values for each row. Save a field for each.")
        return Sheet(list(array.dtype.names), [_typed(array[name], options) for name in array.dtype.names])
    if array.ndim not in (1, 2) or array.dtype.kind not in "fiub":
        raise ValueError(f"it must hold real numbers in rows and columns, not {array.dtype} of shape {array.shape}.")
    array = array[:, None] if array.ndim == 1 else array
    return Sheet(None, [Column(values) for values in array.T], array)


def parquet(path: Path, options: Options, notes: list[str]) -> Sheet:
    table = pq.read_table(path)
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    columns = [_from_arrow(field, column, options) for field, column in zip(table.schema, table.columns)]
    marked = [
        replace(column, role="the index") if name in index else column
        for name, column in zip(table.column_names, columns)
    ]
    return Sheet(table.column_names, marked)


def _from_arrow(field: pa.Field, column: pa.ChunkedArray, options: Options) -> Column:
    column = column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column
    # Floats would merge long numbers.
    text = np.array(column.to_pylist(), object) if field.name in options.texts else None
    if pa.types.is_temporal(column.type) or "pandas.period" in f"{column.type} {field.metadata}":
        return Column(np.full(len(column), np.nan), text=text, role="dates")
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
        return Column(column.to_numpy().astype(np.float64), text=text)
    return _typed(column.to_numpy(), options)


def _typed(values: ndarray, options: Options) -> Column:
    if values.dtype.kind in "fiu":
        return Column(values.astype(np.float64), text=values)
    return from_words(["" if value is None else str(value).strip() for value in values], options)


def xlsx(path: Path, options: Options, notes: list[str]) -> list[Row]:
    with open(path, "rb") as file:
        book = require("openpyxl", "xlsx").load_workbook(file, read_only=True, data_only=True)
        if options.sheet is not None and str(options.sheet) not in book.sheetnames:
            raise ValueError(f"it has no sheet {options.sheet!r}; its sheets are {', '.join(book.sheetnames)}.")
        read = []
        visible_first = sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible")
        for sheet in visible_first if options.sheet is None else [book[str(options.sheet)]]:
            sheet.reset_dimensions()  # some programs state the wrong size
            rows = [Row(line, list(map(_cell, cells))) for line, cells in enumerate(sheet.values, 1)]
            rows = [row for row in rows[options.skip_lines :] if any(row.cells)]
            read.append((sum(any(map(is_quantity, row.cells[:50])) for row in rows[:300]), sheet.title, rows))
            if read[-1][0] >= _TABLE_ROWS:
                break
    _, title, rows = max(read, key=lambda found: (found[0] > 1 and book[found[1]].sheet_state == "visible", found[0]))
    if options.sheet is None and len(book.sheetnames) > 1:
        notes.append(f"Read the sheet {title!r}. For another, set data.sheet.")
    width = max((len(row.cells) for row in rows), default=0)
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else Stored(value)
    return "" if value is None else str(value).strip()
