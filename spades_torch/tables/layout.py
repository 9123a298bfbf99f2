"""Find the header and the body among a sheet's rows, past titles, comments and totals."""

import re
from collections import Counter
from typing import NamedTuple

from .numbers import is_missing, is_number, is_unit
from .text import Row

_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average)\s*:?", re.IGNORECASE)
_UNIT = re.compile(r"[(\[].*[)\]]|[-=+:_ ]*")


class Layout(NamedTuple):
    names: list[str] | None
    lines: list[int]
    columns: list[tuple[str, ...]]


def arrange(rows: list[Row], header: bool | None, notes: list[str]) -> Layout:
    """`header` says whether the first row names the columns; None works it out."""
    filled = [i for i, row in enumerate(rows) if any(row.cells)]
    rows = rows[filled[0] : filled[-1] + 1] if filled else []
    sample = [row.cells for row in rows[:300] if any(map(is_number, row.cells[:50]))]
    if not sample:
        raise ValueError("The file has no rows of numbers." if rows else "The file is empty.")
    width = Counter(map(len, sample)).most_common(1)[0][0]
    sample = [cells for cells in sample if len(cells) == width][-40:]
    numeric = [j for j in range(width) if 2 * sum(is_number(cells[j]) for cells in sample) > len(sample)]
    numeric = numeric or [j for j in range(width) if any(is_number(cells[j]) for cells in sample)]

    if header is None:
        names, start = _find_header(rows, width, numeric, notes)
    else:
        names, start = (rows[0].cells, 1) if header else (None, 0)
    if names is not None:
        names = _fit_names(names, width)
        width = max(width, len(names))
    body = [row for row in rows[start:] if not _is_comment(row, numeric)]
    ending = []
    while body and (not any(body[-1].cells) or _is_footer(body[-1].cells, width)):
        ending += [row.line for row in [body.pop()] if any(row.cells)]
    if ending:
        notes.append(f"Skipped as a footer or total: {_lines(ending[::-1])}.")
    if not body:
        raise ValueError("The file has a header but no rows.")
    for line, cells in body:
        if len(cells) != width:
            if any(cells[width:]):
                raise ValueError(
                    f"Line {line} has {len(cells)} cells where the others have {width}. Mend it, or set data.delimiter."
                )
            cells[:] = (cells + [""] * width)[:width]
    return Layout(names, [row.line for row in body], list(zip(*(row.cells for row in body))))


def _find_header(rows: list[Row], width: int, numeric: list[int], notes: list[str]) -> tuple[list[str] | None, int]:
    def words(row: Row) -> int:
        return sum(not is_number(row.cells[j]) and not is_missing(row.cells[j]) for j in numeric if j < len(row.cells))

    def numbers(row: Row) -> int:
        return sum(is_number(row.cells[j]) for j in numeric if j < len(row.cells))

    def could_name(row: Row) -> bool:
        named = sum(bool(row.cells[j]) for j in numeric if j < len(row.cells))
        lone_title = numeric != [0] and row.cells[0] and not any(row.cells[1:])
        return (
            words(row) > 0 and 2 * named >= len(numeric) and not lone_title and not all(map(_UNIT.fullmatch, row.cells))
        )

    clean = (i for i, row in enumerate(rows) if len(row.cells) >= width and numbers(row) and not words(row))
    start = next((i for i in clean if not _is_comment(rows[i], numeric)), len(rows))
    if (
        start + 1 < len(rows)
        and _counts_up(rows[start : start + 30], numeric)
        and not any(map(could_name, rows[:start]))
    ):
        notes.append(f"Line {rows[start].line} was taken as the header. If it is data, set data.header=false.")
        top: int | None = start
    else:
        top = None
        for i in (i for i in range(start) if could_name(rows[i])):
            # A later row with as many words is the header below a title, unless it looks like a spoilt first value.
            below_header = top is not None and rows[i].line == rows[top].line + 1 and len(numeric) == 1
            if below_header and _is_stray(rows[top or 0].cells[numeric[0] :], rows[i].cells[numeric[0]]):
                continue
            if top is not None and i == top + 1 and _are_units(rows[i]) and words(rows[top]) >= words(rows[i]):
                continue
            top = i if top is None or words(rows[i]) >= words(rows[top]) else top
    if top is not None:
        start = top + 1
        while start < len(rows) and _are_units(rows[start]) and any(rows[start].cells):
            start += 1
        if start == top + 1 < len(rows) and not numbers(rows[start]) and words(rows[start]) > 1:  # unusual units
            start += 1
    skipped = [row.line for i, row in enumerate(rows[:start]) if i != top and any(row.cells)]
    if skipped:
        notes.append(
            f"Skipped above the data: {_lines(skipped)}. To choose otherwise, set data.skip_lines and data.header."
        )
    return None if top is None else rows[top].cells, start


def _are_units(row: Row) -> bool:
    return all(_UNIT.fullmatch(cell) or is_unit(cell) for cell in row.cells)


def _is_stray(above: list[str], cell: str) -> bool:
    """Whether the only numeric column's `cell` is a spoilt value, as opposed to its name below a title."""
    one_word_above = bool(above) and bool(above[0]) and " " not in above[0] and not above[0].startswith("#")
    return one_word_above or bool(re.fullmatch(r"[-+]?inf(inity)?|#\S+|(.* |[<>~])[\d.,]+", cell, re.IGNORECASE))


def _counts_up(rows: list[Row], numeric: list[int]) -> bool:
    """Whether the first row is like 0, 1, 2 or 2019, 2020, 2021, above values that are not."""
    first = [rows[0].cells[j] for j in numeric if rows[0].cells[j]]
    if len(first) < 2 or not all(map(str.isdecimal, first)):
        return False
    run = list(map(int, first))
    below = [row.cells[j] for row in rows[1:] for j in numeric if j < len(row.cells) and is_number(row.cells[j])]
    unlike = (
        not all(cell.lstrip("-").isdecimal() for cell in below)
        or min(abs(int(c) - run[0]) for c in below or first) > 20
    )
    return run == list(range(run[0], run[0] + len(run))) and (run[0] in (0, 1) or 1900 <= run[0] <= 2100) and unlike


def _fit_names(names: list[str], width: int) -> list[str]:
    names = [" ".join(name.split()) for name in names]
    if names[0] == "#" and len(names) > width:  # NumPy writes its header as a comment
        del names[0]
    names[0] = names[0].removeprefix("# ")
    return (
        ["", *names] if len(names) == width - 1 else names + [""] * (width - len(names))
    )  # R leaves row names unnamed


def _is_comment(row: Row, numeric: list[int]) -> bool:
    first = row.cells[0]
    if not first.startswith("#") or is_missing(first) or re.fullmatch(r"#[A-Z/0]+[!?]", first):  # Excel's #DIV/0!
        return False
    return 0 in numeric or first == "#" or first.startswith("# ") or len(row.cells) == 1


def _is_footer(cells: list[str], width: int) -> bool:
    note = width > 1 and not any(cells[1:]) and not is_number(cells[0]) and not is_missing(cells[0])
    return note or bool(_SUMMARY.fullmatch(next(cell for cell in cells if cell)))


def _lines(lines: list[int]) -> str:
    return f"line {lines[0]}" if len(lines) == 1 else f"lines {lines[0]} to {lines[-1]}"
