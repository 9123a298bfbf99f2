"""Read the body of a large, ordinary text file with Arrow's parser, once its head has shown the layout.

Anything out of the ordinary gives None, and the careful reader takes the whole file.
"""

from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import compute, csv

from .numbers import MISSING
from .sheet import Column, Sheet

_SPELLINGS = sorted({spell(word) for word in MISSING for spell in (str.lower, str.upper, str.title)} | {"NaN"})
_ODD_TEXT = r'^\s*(#|```|")|[\x00-\x1f\x{85}\x{2028}\x{2029}\x{feff}]'  # a comment, a fence, a quote or a line's end


def read_body(path: Path, head: Sheet, delimiter: str, decimal: str, start: int, as_text: list[int]) -> Sheet | None:
    """`head` is what the careful reader made of the file's first and last lines.

    Args:
        start: the byte at which the first data row begins.
        as_text: the columns whose cells are wanted as they are.
    """
    mixed = any(column.strays and np.isfinite(column.values).any() for column in head.columns)
    if mixed or any(column.doubt or column.remark for column in head.columns):
        return None
    numeric = [j for j, column in enumerate(head.columns) if not column.strays and j not in as_text]
    types = {str(j): pa.float64() if j in numeric else pa.string() for j in range(len(head.columns))}
    spaced = delimiter == " "  # then a run of spaces is one delimiter, and no empty cell
    nulls, odd = [word for word in _SPELLINGS if word or not spaced], _ODD_TEXT + "|^$" * spaced
    converting = csv.ConvertOptions(column_types=types, null_values=nulls, decimal_point=decimal)
    try:
        with open(path, "rb") as file:
            file.seek(start)
            table = csv.read_csv(
                file, csv.ReadOptions(column_names=[*types]), csv.ParseOptions(delimiter=delimiter), converting
            )
    except pa.ArrowInvalid:
        return None
    values, columns = np.empty((len(table), len(numeric))), []
    for j, (cells, known) in enumerate(zip(table.columns, head.columns)):
        if j in numeric:
            values[:, numeric.index(j)] = cells.to_numpy()
            columns.append(Column(values[:, numeric.index(j)]))
            continue
        numbers = compute.match_substring_regex(cells, r"^[-+\s]*\d[\d.,]*\s*$").to_numpy()
        if compute.any(compute.match_substring_regex(cells, odd)).as_py() or (known.strays and numbers.mean() > 0.5):
            return None
        text = cells.to_pandas().to_numpy(object) if j in as_text else None
        columns.append(Column(np.broadcast_to(np.nan, len(table)), known.strays, text=text))
    return (
        None if np.isinf(values).any() else Sheet(head.names, columns, values if len(numeric) == len(types) else None)
    )
