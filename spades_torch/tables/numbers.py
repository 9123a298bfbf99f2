"""Read numbers as people write them: decimal commas, thousands separators, currencies and percentages."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

_WORDS = "", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "missing", "<na>", "#n/a", "\\n"
MISSING = frozenset([*_WORDS, "?", "-", "--", "–", "—", "."])
_SPACES = " \u00a0\u202f\u2009"
_PLAIN = {ord("−"): "-", **{code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}}  # from full-width forms
_DECORATED = re.compile(rf"(\(?)([-+]?)[$€£¥]?[{_SPACES}]?([-+]?[\d.,].*?)[{_SPACES}]?[%€$£]?(\)?)(-?)")
_QUANTITY = re.compile(r"(.*?\d\.?)\s?((?:[^\W\d_]|[°‰])(?:[^\W\d_]|[°/·*^.]|(?<=[^\W\d]|\^)\d){0,11})")
_SYMBOL = (
    r"([kMGhdcmµμunp]?(m|g|s|[lL]|Hz|Pa|J|W|V|A|N|K|mol|M|bar|cal|Wh|B|eV|IU|U)|°[CF]?|%|‰|[$€£]|USD|EUR|GBP|min|h|hr|d|"
    r"sec|deg|rad|in|ft|mi|lbs?|oz|ha|ppm|ppb|dB|mmHg|bpm|rpm|mph|psi|px|a\.?u\.?|(year|yr|month|week|day|hour)s?)"
    r"(\^?-?[123]|[²³])?"
)
_UNIT = re.compile(rf"(1(?=/)|{_SYMBOL})([/·* ]{_SYMBOL})*")
_LOOKED_AT = 40  # cells at the end of a column, which is past any title and header


class Stored(str):
    """A number that the file holds as one. It reads the same with any decimal mark, and says nothing of the mark."""


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{other}'’_{_SPACES}]\d{{3}})+|[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}}"
    return re.compile(rf"([-+]?)({grouped}|\d+|(?=[{mark}]\d))(?:[{mark}](\d*))?(?:[eEdD]([-+]?\d+))?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def parse(cell: str, decimal: str) -> float | None:
    """The cell's finite value if `decimal` is the decimal mark, or None."""
    text, sign = (cell if cell.isascii() else cell.translate(_PLAIN)).removeprefix("'"), 1.0
    match = _PATTERNS[decimal].fullmatch(text)
    if not match and (outer := _DECORATED.fullmatch(text)) and bool(outer[1]) == bool(outer[4]):
        match, sign = _PATTERNS[decimal].fullmatch(outer[3]), -1.0 if outer[1] or outer[2] == "-" or outer[5] else 1.0
    if not match:
        return None
    whole = match[2] if match[2].isdigit() else re.sub(r"\D", "", match[2])
    value = sign * float(f"{match[1]}0{whole}.{match[3] or ''}e{match[4] or 0}")
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


class Evidence(NamedTuple):
    """What a column's cells say about its decimal mark."""

    decimal: str | None  # the mark that most telling cells need
    doubtful: int | None  # a cell, such as 1,234, whose value depends on the mark


def evidence(cells: Sequence[str]) -> Evidence:
    votes, doubtful = {".": 0, ",": 0}, None
    marked = [i for i, cell in enumerate(cells) if ("," in cell or "." in cell) and not isinstance(cell, Stored)]
    for i in marked[:: len(marked) // 2000 + 1]:
        point, comma = parse(cells[i], "."), parse(cells[i], ",")
        if (point is None) != (comma is None):
            votes["." if comma is None else ","] += 1
        elif point != comma and doubtful is None:
            doubtful = i
    return Evidence(max(votes, key=votes.__getitem__) if any(votes.values()) else None, doubtful)


def parse_column(cells: Sequence[str], decimal: str) -> tuple[ndarray, list[int]]:
    """Values with NaN where there is none, and the places of the cells that are neither numbers nor missing."""
    try:
        values = np.array(cells if decimal == "." else ["not plain"], dtype=np.float64)
        values[~np.isfinite(values)] = np.nan
    except ValueError:
        known = {cell: parse(cell, decimal) for cell in set(cells)}
        values = np.array(
            [float(cell) if isinstance(cell, Stored) else known[cell] for cell in cells], dtype=np.float64
        )
    return values, [i for i in np.flatnonzero(np.isnan(values)).tolist() if not is_missing(cells[i])]


def is_unit(cell: str) -> bool:
    """Whether it is a common unit, written without brackets."""
    return bool(_UNIT.fullmatch(cell))


def split_unit(cell: str) -> tuple[str, str] | None:
    """The number and the unit, if the cell has both."""
    match = _QUANTITY.fullmatch(cell) if len(cell) < 50 and not is_number(cell) else None
    return (match[1], match[2]) if match and is_number(match[1]) else None


def is_quantity(cell: str) -> bool:
    return is_number(cell) or split_unit(cell) is not None


def without_unit(cells: Sequence[str]) -> tuple[list[str], str] | None:
    """The cells as bare numbers, and their unit, if most have one and it is the same throughout."""
    filled = [cell for cell in cells if not is_missing(cell)]
    if 2 * sum(split_unit(cell) is not None for cell in filled[-_LOOKED_AT:]) <= len(filled[-_LOOKED_AT:]):
        return None
    parts = {cell: split_unit(cell) for cell in set(filled)}
    units = Counter(part[1] for cell in filled[1:] or filled if (part := parts[cell]))  # a name may look like "2h"
    if len(units) != 1:
        return None
    (unit,) = units
    return [part[0] if (part := parts.get(cell)) and part[1] == unit else cell for cell in cells], unit
