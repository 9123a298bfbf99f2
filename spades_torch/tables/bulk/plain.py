"""Tell from its bytes whether pandas' parser would read a file's body as the careful reader does."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import ndarray

WHITESPACE = r"\s+"
_BLOCK_BYTES = 2**22
_NEWLINE, _RETURN, _TAB, _SPACE, _QUOTE = b'\n\r\t "'
_COMMENT = re.compile(rb'\n[ \t"]*#')
_ODD = b"```", b"\xe2\x80\xa8", b"\xe2\x80\xa9", b"\xc2\x85", b"\xef\xbb\xbf"  # a fence, line ends and a BOM
_DIGITS = 17  # that pandas' quick parser reads of a number, leading zeros included


class Plain(NamedTuple):
    """What a plain body may hold."""

    long_numbers: bool
    truth_words: bool


def inspected(path: Path, start: int, delimiter: str, width: int) -> Plain | None:
    """None unless every line has `width` cells, and quotation marks only enclose whole cells within a line."""
    long_numbers = truth_words = False
    with open(path, "rb") as file:
        file.seek(start)
        while block := file.read(_BLOCK_BYTES) + file.readline():
            block = b"\n" + block.strip(b"\r\n") + b"\n"
            if (longest := _longest_cell(block, delimiter, width)) is None:
                return None
            long_numbers |= longest > _DIGITS and b"00000" in block
            truth_words |= any(
                word in block.lower() for word in (b"true", b"false") if word[:1] in block or word[:1].upper() in block
            )
    return Plain(long_numbers, truth_words)


def _longest_cell(block: bytes, delimiter: str, width: int) -> int | None:
    """The block begins and ends with a line feed."""
    codes = np.frombuffer(block, np.uint8)
    if _is_odd(block, codes):
        return None
    if delimiter == WHITESPACE:
        between = codes <= _SPACE
        marks = np.flatnonzero(np.r_[True, (between[:-1] & ~between[1:]) | (codes[1:] == _NEWLINE)])
        width += 1  # each cell's start, and the line's end
    else:
        between = (codes == ord(delimiter)) | (codes == _NEWLINE)
        marks = np.flatnonzero(between)

    if b'"' in block:
        quotes = np.flatnonzero(codes == _QUOTE)
        beside = np.r_[quotes[::2] - 1, quotes[1::2] + 1]
        inside = np.searchsorted(quotes, marks) % 2 == 1
        at_an_edge = between[beside] | np.isin(codes[beside], (_QUOTE, _RETURN))
        if not at_an_edge.all() or (codes[marks[inside]] == _NEWLINE).any():
            return None
        marks = marks[~inside]

    ends = np.flatnonzero(codes[marks] == _NEWLINE)
    blank = (np.diff(ends) == 1) & (np.diff(marks[ends]) <= 1 + (codes[marks[ends[1:]] - 1] == _RETURN))
    return int(np.diff(marks).max()) - 1 if ((np.diff(ends) == width) | blank).all() else None


def _is_odd(block: bytes, codes: ndarray) -> bool:
    """Whether it holds comments, control characters, or line ends that pandas does not know."""
    controls = np.flatnonzero(codes < _SPACE)
    returns = controls[codes[controls] == _RETURN]
    if not np.isin(codes[controls], (_NEWLINE, _RETURN, _TAB)).all() or (codes[returns + 1] != _NEWLINE).any():
        return True
    rare = b"`" in block or not block.isascii()
    return bool((rare and any(odd in block for odd in _ODD)) or (b"#" in block and _COMMENT.search(block)))
