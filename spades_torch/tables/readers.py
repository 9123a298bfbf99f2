"""Read each file format into named columns of numbers."""

import gzip
import os
import re
import zlib
from pathlib import Path

from . import binary, text
from .bulk import read_body
from .cells import decimals_and_columns, from_rows, take_out_units
from .fcs import fcs
from .layout import arrange
from .roles import names_classes
from .sheet import Options, Sheet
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
    if options.compensate and not start.startswith(b"FCS"):
        raise ValueError(f"data.compensate is for FCS files, and {path} is none.")
    for magic, kind, reader in (
        (b"\x93NUMPY", ".npy", binary.npy),
        (b"PAR1", "Parquet", binary.parquet),
        (b"PK\x03\x04", "xlsx", binary.xlsx),
        ((b"FCS2.", b"FCS3."), "FCS", fcs),
    ):
        if start.startswith(magic):
            try:
                loaded = reader(path, options, notes)
            except ImportError:
                raise
            except Exception as error:  # each library has its own errors for a damaged file
                raise ValueError(f"{path} cannot be read as {kind}: {error}") from None
            return loaded if isinstance(loaded, Sheet) else from_rows(loaded, "\t", options, notes)
    if start.startswith(b"\x1f\x8b"):
        return from_rows(*_text_rows(_unzipped(path), options, notes), options, notes)
    quick = _bulk(path, options, notes) if path.stat().st_size > _BULK_FROM else None
    return quick or from_rows(*_text_rows(path.read_bytes(), options, notes), options, notes)


def _unzipped(path: Path) -> bytes:
    try:
        return gzip.decompress(path.read_bytes())
    except (zlib.error, EOFError, gzip.BadGzipFile) as error:
        raise ValueError(f"{path} is a damaged gzip file: {error}.") from None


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
        if take_out_units(rows, options.texts):
            return None
        layout = arrange(rows, options.header, own_notes)
    except ValueError:
        return None
    lines = head.split(b"\n")
    ends_in_data = layout.lines[-1] == rows[-1].line and tail.strip()
    if not ends_in_data or layout.lines[0] >= len(lines) or options.encoding or re.search(b"\r(?!\n)", head):
        return None
    decimals, columns = decimals_and_columns(layout, delimiter, options)
    separator = {text.WHITESPACE: " ", text.ONE_COLUMN: "\x1f"}.get(delimiter, delimiter)
    marks = set(decimals) - {None} or ({"."} if delimiter != ";" else set())
    if len(marks) != 1 or separator in marks or not separator.isascii():
        return None
    start = sum(len(line) + 1 for line in lines[: layout.lines[0] - 1])
    if not set(options.texts) <= set(names := layout.names or []):
        return None
    as_text = [
        j for j, column in enumerate(columns) if names_classes(column) or set(names[j : j + 1]) & {*options.texts}
    ]
    sheet = read_body(path, Sheet(layout.names, columns), separator, str(marks.pop()), start, as_text)
    notes += own_notes if sheet else []
    return sheet
