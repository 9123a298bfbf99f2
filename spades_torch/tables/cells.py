"""From rows of text to columns of numbers."""

from collections.abc import Sequence
from dataclasses import replace

from .layout import Layout, arrange
from .numbers import evidence, parse_column, without_unit
from .sheet import Column, Options, Sheet
from .text import Row


def from_rows(rows: list[Row], delimiter: str, options: Options, notes: list[str]) -> Sheet:
    units = take_out_units(rows, options.texts)
    layout = arrange(rows, options.header, notes)
    columns = decimals_and_columns(layout, delimiter, options)[1]
    return Sheet(layout.names, [_noting(units.get(j), column) for j, column in enumerate(columns)])


def from_words(cells: Sequence[str], options: Options) -> Column:
    """A column of a format that stores types, where this one is text."""
    bare, unit = without_unit(cells) or (cells, None)
    layout = Layout(None, list(range(1, len(cells) + 1)), [tuple(bare)])
    return replace(_noting(unit, decimals_and_columns(layout, ",", options)[1][0]), text=cells)


def take_out_units(rows: list[Row], spared: tuple[str, ...]) -> dict[int, str]:
    """Leave bare numbers in the columns that have one unit throughout, but for those with a `spared` name."""
    units = {}
    for j in range(max((len(row.cells) for row in rows[-5:]), default=0)):
        own = [row.cells for row in rows if j < len(row.cells)]
        cells = [row[j] for row in own]
        if set(spared).isdisjoint(cells[:20]) and (found := without_unit(cells)):
            bare, units[j] = found
            for row, cell in zip(own, bare):
                row[j] = cell
    return units


def _noting(unit: str | None, column: Column) -> Column:
    if unit is None:
        return column
    return replace(column, remark=f"Its values are read without their unit, {unit!r}. {column.remark or ''}".strip())


def decimals_and_columns(layout: Layout, delimiter: str, options: Options) -> tuple[list[str | None], list[Column]]:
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
        columns.append(Column(values, _located(strays, cells, layout.lines), doubt, remark, cells))
        decimals.append(decimal)
    return decimals, columns


def _located(places: list[int], cells: Sequence[str], lines: list[int]) -> list[tuple[int, str]]:
    return [(lines[i], cells[i]) for i in places]
