"""Read the body of a large, ordinary text file with pandas' parser, once its head has shown the layout.

Anything out of the ordinary gives None, and the careful reader takes the whole file.
"""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from .numbers import MISSING, is_number
from .sheet import Column, Sheet

_CHUNK_CELLS = 2**20
_BLOCK_BYTES = 2**24
_SPELLINGS = sorted({spell(word) for word in MISSING for spell in (str.lower, str.upper, str.title)} | {"NaN"})
_LOOKED_AT = 50  # cells of a text column in each chunk, to see that it stays text
# Comments, the fence of a pasted table, a NUL and line ends that pandas does not know.
_ODD = (b"\n#", b"\r#", b'\n"#', b"```", b"\x00", b"\xe2\x80\xa8", b"\xe2\x80\xa9", b"\xc2\x85")


class Format(NamedTuple):
    delimiter: str
    decimal: str
    start: int  # the byte at which the first data row begins
    as_text: int | None  # a column whose cells are wanted as they are


def read_body(path: Path, head: Sheet, format: Format) -> Sheet | None:
    """`head` is what the careful reader made of the file's first and last lines."""
    numeric = [j for j, column in enumerate(head.columns) if not column.strays and j != format.as_text]
    mixed = any(column.strays and np.isfinite(column.values).any() for column in head.columns)
    if mixed or any(column.doubt or column.remark for column in head.columns) or _has_odd_bytes(path, format.start):
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # pandas only warns when it drops the cells of a long row
            values, text = _parse(path, format, len(head.columns), numeric)
    except (ValueError, Warning):
        return None
    nothing = np.broadcast_to(np.nan, len(values))
    columns = [Column(nothing, column.strays) for column in head.columns]
    for j, column in zip(numeric, values.T):
        columns[j] = Column(column)
    if format.as_text is not None:
        columns[format.as_text] = Column(nothing, text=text)
    return Sheet(head.names, columns, values if len(numeric) == len(columns) else None)


def _has_odd_bytes(path: Path, start: int) -> bool:
    with open(path, "rb") as file:
        file.seek(start)
        while block := file.read(_BLOCK_BYTES) + file.readline() + file.peek(2)[:2]:
            rare = (b"#" in block) or (b"`" in block) or (b"\x00" in block) or not block.isascii()
            if rare and any(odd in block for odd in _ODD):
                return True
    return False


def _parse(path: Path, format: Format, width: int, numeric: list[int]) -> tuple[ndarray, ndarray]:
    parts, texts, others = [], [np.empty(0, object)], [j for j in range(width) if j != format.as_text]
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
            chunksize=max(1, _CHUNK_CELLS // width),
        )
        for chunk in chunks:
            parts.append(chunk[numeric].to_numpy())
            texts += [] if format.as_text is None else [chunk[format.as_text].fillna("").str.strip().to_numpy()]
            words = (
                chunk[[j for j in others if j not in numeric]][:: max(1, len(chunk) // _LOOKED_AT)].to_numpy().ravel()
            )
            if np.isinf(parts[-1]).any() or any(isinstance(word, str) and is_number(word.strip()) for word in words):
                raise ValueError("a cell needs a closer look")
    return np.concatenate(parts, out=np.empty((sum(map(len, parts)), len(numeric)))), np.concatenate(texts)
