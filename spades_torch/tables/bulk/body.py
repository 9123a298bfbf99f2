"""Read the body of a large, ordinary text file with pandas' parser, once its head has shown the layout.

Anything out of the ordinary gives None, and the careful reader takes the whole file.
"""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from ..numbers import MISSING, is_number
from ..sheet import Column, Sheet
from .plain import Plain, inspected

_CHUNK_CELLS = 2**20
_SPELLINGS = sorted({spell(word) for word in MISSING for spell in (str.lower, str.upper, str.title)} | {"NaN"})
_LOOKED_AT = 50  # cells of a text column in each chunk, to see that it stays text


class Format(NamedTuple):
    delimiter: str
    decimal: str
    start: int  # the byte at which the first data row begins
    as_text: list[int]  # the columns whose cells are wanted as they are


def read_body(path: Path, head: Sheet, format: Format) -> Sheet | None:
    """`head` is what the careful reader made of the file's first and last lines."""
    numeric = [j for j, column in enumerate(head.columns) if not column.strays and j not in format.as_text]
    mixed = any(column.strays and np.isfinite(column.values).any() for column in head.columns)
    if mixed or any(column.doubt or column.remark for column in head.columns):
        return None
    if (plain := inspected(path, format.start, format.delimiter, len(head.columns))) is None:
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # pandas only warns of some faults
            values, text = _parse(path, format, len(head.columns), numeric, plain)
    except (ValueError, Warning):
        return None
    nothing = np.broadcast_to(np.nan, len(values))
    columns = [Column(nothing, column.strays) for column in head.columns]
    for j, column in zip(numeric, values.T):
        columns[j] = Column(column)
    for j, cells in zip(format.as_text, text.T):
        columns[j] = Column(nothing, head.columns[j].strays, text=cells)
    return Sheet(head.names, columns, values if len(numeric) == len(columns) else None)


def _parse(path: Path, format: Format, width: int, numeric: list[int], plain: Plain) -> tuple[ndarray, ndarray]:
    parts, texts, others = [], [], [j for j in range(width) if j not in format.as_text]
    with open(path, "rb") as file:
        file.seek(format.start)
        chunks = pd.read_csv(
            file,
            sep=format.delimiter,
            decimal=format.decimal,
            names=range(width),
            index_col=False,
            dtype={j: np.float64 if j in numeric else object for j in range(width)},
            na_values=dict.fromkeys(others, _SPELLINGS),
            keep_default_na=False,
            skipinitialspace=True,
            float_precision="round_trip" if plain.long_numbers else None,
            chunksize=max(1, _CHUNK_CELLS // width),
        )
        for chunk in chunks:
            parts.append(chunk[numeric].to_numpy())
            texts.append(chunk[format.as_text].fillna("").to_numpy(object))
            words = (
                chunk[[j for j in others if j not in numeric]][:: max(1, len(chunk) // _LOOKED_AT)].to_numpy().ravel()
            )
            if _is_doubtful(parts[-1], plain) or any(
                isinstance(word, str) and is_number(word.strip()) for word in words
            ):
                raise ValueError("a cell needs a closer look")
    return np.concatenate(parts, out=np.empty((sum(map(len, parts)), len(numeric)))), np.concatenate(texts)


def _is_doubtful(values: ndarray, plain: Plain) -> bool:
    """pandas makes 1 and 0 of TRUE and FALSE, in a column that has nothing else in this chunk."""
    if plain.truth_words:
        binary = (values == 0) | (values == 1)
        if (binary.any(0) & (binary | np.isnan(values)).all(0)).any():
            return True
    return bool(np.isinf(values).any())
