"""Numbers that carry their unit in each cell, such as "39.1 mm"."""

import re
from collections import Counter
from collections.abc import Sequence

from .numbers import is_missing, is_number

_QUANTITY = re.compile(r"(.*?\d\.?)\s?((?:[^\W\d_]|[°‰])(?:[^\W\d_]|[°/·*^.]|(?<=[^\W\d]|\^)\d){0,11})")
_SYMBOL = (
    r"([kMGhdcmµμunp]?(m|g|s|[lL]|Hz|Pa|J|W|V|A|N|K|mol|M|bar|cal|Wh|B|eV|IU|U)|°[CF]?|%|‰|[$€£]|USD|EUR|GBP|min|h|hr|d|"
    r"sec|deg|rad|in|ft|mi|lbs?|oz|ha|ppm|ppb|dB|mmHg|bpm|rpm|mph|psi|px|a\.?u\.?|(year|yr|month|week|day|hour)s?)"
    r"(\^?-?[123]|[²³])?"
)
_UNIT = re.compile(rf"(1(?=/)|{_SYMBOL})([/·* ]{_SYMBOL})*")
_LOOKED_AT = 40  # cells at the end of a column, which is past any title and header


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
