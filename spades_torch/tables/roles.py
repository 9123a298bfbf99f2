"""Tell measurements from text, dates, row numbers, identifiers and labels."""

import re

import numpy as np
from numpy import ndarray

from .sheet import Column

ROW_NUMBERS, CLOCK = "row numbers", "a time that only rises"  # a sorted measurement can look like these
LABELS = "labels"
_MOST_CLASSES = 200
_LEAST_ROWS = 5  # fewer may rise by chance

_COUNTERS = re.compile(
    r"(.*[ _.])?(id|index|idx|row|rowid|rownames|no\.?|nr\.?)|#|unnamed: \d+|__index_level_\d+__|", re.IGNORECASE
)
is_named_as_labels = re.compile(r"labels?|class|cluster", re.IGNORECASE).fullmatch
_DATES = re.compile(r"(.*[ _.])?(date|datum|timestamp)([ _.].*)?", re.IGNORECASE)
# These are matched against a name's words, in lower case and with one space between them.
_THINGS = (
    "user|customer|client|account|member|person|patient|subject|participant|respondent|student|employee|donor|sample|"
    "specimen|order|invoice|item|product|record|case|session|event|cell|batch|plate|store|site|device|serial|ticket"
)
_IDENTIFIERS = re.compile(
    rf"(.* )?(ids?|uu?id|guid|identifier|key|code|barcode|sku|ean|isbn|ssn|fips|zip|zipcode|postcode|plz|phone)( \d+)?"
    rf"|id .*|({_THINGS}) ?(id|no|nr)|(?!cell|event)({_THINGS}|phone) ?(num|number)"
    r"|user|customer|account|patient|subject|participant|respondent"
)
_TIMES = re.compile(r"(.* )?(time|elapsed|epoch|frame)( .*)?|t")


def reason_to_skip(column: Column, name: str) -> str | None:
    """Why a column is no measurement, or None if it is one."""
    if column.role:
        return column.role
    present = np.isfinite(column.values)
    count = int(present.sum())
    if len(column.strays) > count:
        dated = re.match(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}|\d{1,2}:\d\d", column.strays[0][1])
        return "dates" if dated else f"text, such as {column.strays[0][1][:20]!r} on line {column.strays[0][0]}"
    if not count:
        return "empty"
    if _DATES.fullmatch(name):
        return "dates"
    if _TIMES.fullmatch(_words(name)) and _only_rises(column.values[present]):
        return CLOCK
    if (column.values[:1000][present[:1000]] % 1 != 0).any():
        return None
    values = np.sort(column.values[present])
    return None if (values % 1 != 0).any() else _role_of_whole_numbers(values, name)


def names_classes(column: Column) -> bool:
    """Whether it is text with a few values, each several times."""
    words = {cell for _, cell in column.strays}
    return 1 < len(words) <= min(_MOST_CLASSES, len(column.strays) / _LEAST_ROWS) and np.isnan(column.values).all()


def _role_of_whole_numbers(values: ndarray, name: str) -> str | None:
    steps = np.diff(values)
    if len(values) >= _LEAST_ROWS and ((steps == 1).all() or ((steps > 0).all() and _COUNTERS.fullmatch(name))):
        return ROW_NUMBERS
    month, day = values // 100 % 100, values % 100
    in_a_calendar = ((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all()
    if values[0] > 19000000 and values[-1] < 21000000 and in_a_calendar:
        return "dates"
    if _IDENTIFIERS.fullmatch(_words(name)):
        return "identifiers or codes"
    return LABELS if is_named_as_labels(name) else None


def _only_rises(values: ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).all() and np.count_nonzero(steps) >= _LEAST_ROWS)


def _words(name: str) -> str:
    """`SampleID` and `sample_id` both give `sample id`."""
    return " ".join(re.findall(r"[A-Z]{2,}s?(?![a-z])|[A-Z]?[^\W\dA-Z_]+|[A-Z]|\d+", name)).lower()
