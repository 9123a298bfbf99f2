"""Turn a text file's bytes into rows of cells, whatever its encoding, line ends and delimiter."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from charset_normalizer import from_bytes

from .numbers import is_missing, is_quantity

WHITESPACE, ONE_COLUMN = "whitespace", "none"
_DELIMITERS = ("\t", ";", "|", ",", WHITESPACE, ONE_COLUMN)  # in order of preference where several fit
_NAMED = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": WHITESPACE, " ": WHITESPACE}
# Among all code pages, a header's few accents would too often pass for Chinese.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "cp1251"]


class Row(NamedTuple):
    line: int
    cells: list[str]


def decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    found = from_bytes(raw, threshold=1, cp_isolation=[encoding] if encoding else _ENCODINGS).best()
    if found is None:
        raise ValueError(f"The file is not text in {encoding or 'a common encoding'}. Set data.encoding.")
    if not (encoding or found.encoding.startswith(("ascii", "utf"))):
        notes.append(f"The file was read as {found.encoding}. If names look wrong, set data.encoding.")
    text = str(found).replace("\ufeff", "").rstrip("\x1a\x00")
    if len(re.findall("[\x00-\x08]", text[:4000])) > max(2, len(text[:4000]) / 200):
        raise ValueError("The file is not text. The formats are CSV, TSV, plain text, .npy, Parquet, xlsx and FCS.")
    text = re.sub("\r*\n|[\r\x85\u2028\u2029]", "\n", text.replace("\x00", "\ufffd"))
    return re.sub("(?m)^( +|```.*)$", "", text)  # lines of spaces, and the fence around a pasted table


def split(text: str, delimiter: str | None) -> tuple[list[Row], str]:
    """The rows that are not blank lines, and the delimiter."""
    declared = re.match(r'"?sep=(.)"?[;,]*\n', text)
    if declared:
        text, delimiter = text[declared.end() - 1 :], delimiter or declared[1]
    delimiter = _NAMED.get(delimiter, delimiter) if delimiter else _sniff(text)
    if len(delimiter) != 1 and delimiter not in (WHITESPACE, ONE_COLUMN):
        raise ValueError(
            f"data.delimiter must be one character, tab, comma, semicolon, space or none, not {delimiter!r}."
        )
    return list(_rows(text, delimiter)), delimiter


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text)
    if delimiter == WHITESPACE:
        lines, delimiter = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines), " "
    reader, line = (
        csv.reader(lines, delimiter="\x1f" if delimiter == ONE_COLUMN else delimiter, skipinitialspace=True),
        1,
    )
    try:
        for cells in reader:
            if len(cells) > 1 or (cells and (cells[0] == "" or cells[0].strip())):
                if reader.line_num - line > 20 or (reader.line_num > line and text.count('"') % 2):
                    raise csv.Error("a quotation mark opens a cell and is not closed")
                yield Row(line, [cell.strip() for cell in cells])
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"Line {line} cannot be read: {error}.") from None


def _sniff(text: str) -> str:
    """The first delimiter that cuts the lines into equally many cells, the numbers whole and the header to match."""
    head = "\n".join(text[:2_000_000].split("\n", 300)[:300])
    trials = []
    for delimiter in _DELIMITERS:
        try:
            rows = [row.cells for row in _rows(head, delimiter) if any(row.cells) and not row.cells[0].startswith("#")]
        except ValueError:
            continue
        numeric = [i for i, cells in enumerate(rows) if any(map(is_quantity, cells[:50]))]
        if not numeric:
            continue
        width, count = Counter(len(rows[i]) for i in numeric).most_common(1)[0]
        if width > 1 or delimiter == ONE_COLUMN:
            first = next(i for i in numeric if len(rows[i]) == width)
            headed = first == 0 or len(rows[first - 1]) == width or (width > 2 and len(rows[first - 1]) == width - 1)
            digits = sum(
                sum(map(str.isdigit, cell))
                for i in numeric[-40:]
                for cell in rows[i]
                if not is_missing(cell) and is_quantity(cell)
            )
            trials.append((delimiter, digits / min(len(numeric), 40) * len(numeric), count / len(numeric), headed))
    most = max((digits for _, digits, _, _ in trials), default=0)
    fitting = [
        (not headed, steady < 0.9, _DELIMITERS.index(d)) for d, digits, steady, headed in trials if digits >= 0.7 * most
    ]
    return _DELIMITERS[min(fitting)[2]] if fitting else ","
