"""Write a table of numbers as CSV text, some thirty times faster than Python's formatting."""

import math

import numpy as np
from numpy import ndarray

from .jit import kernel

_DIGITS = 10  # significant, as in "%.10g"
_CELL = 18  # bytes: a sign, the digits, a point, an exponent and a separator
_TENS = 10 ** np.arange(19)
_ZERO, _MINUS, _POINT, _E, _COMMA, _NEWLINE = b"0-.e,\n"


def as_csv(table: ndarray) -> bytes:
    """A line for each row of finite numbers and NaN, (n, c). NaN gives an empty cell."""
    text = np.empty(table.size * _CELL, np.uint8)
    return text[: _fill(np.ascontiguousarray(table, np.float64), text)].tobytes()


@kernel
def _fill(table: ndarray, text: ndarray) -> int:
    at = 0
    for row in table:
        for value in row:
            if math.isfinite(value):
                at = _number(value, text, at)
            text[at] = _COMMA
            at += 1
        text[at - 1] = _NEWLINE
    return at


@kernel
def _number(value: float, text: ndarray, at: int) -> int:
    if value < 0:
        text[at] = _MINUS
        at += 1
    value = abs(value)
    if value < 1e-290:
        return _whole(0, 1, text, at)
    exponent = math.floor(math.log10(value))
    digits = round(value * 10.0 ** (_DIGITS - 1 - exponent))
    if digits >= 10**_DIGITS:  # rounded up to the next power of ten
        digits, exponent = digits // 10, exponent + 1
    plain = -4 <= exponent < _DIGITS
    decimals = _DIGITS - 1 - (exponent if plain else 0)
    while decimals and digits % 10 == 0:
        digits, decimals = digits // 10, decimals - 1
    at = _whole(digits // _TENS[decimals], 1, text, at)
    if decimals:
        text[at] = _POINT
        at = _whole(digits % _TENS[decimals], decimals, text, at + 1)
    if plain:
        return at
    text[at], text[at + 1] = _E, _MINUS
    return _whole(abs(exponent), 2, text, at + (2 if exponent < 0 else 1))


@kernel
def _whole(number: int, width: int, text: ndarray, at: int) -> int:
    """Write at least `width` digits."""
    while number >= _TENS[width]:
        width += 1
    rest, ten = np.uint64(number), np.uint64(10)  # unsigned division is the fast one
    for place in range(at + width - 1, at - 1, -1):
        text[place] = _ZERO + rest % ten
        rest //= ten
    return at + width
