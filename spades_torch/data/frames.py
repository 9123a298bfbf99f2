"""The names of columns, and data frames of any library."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np


def column_names(X: Any) -> list[str] | None:
    """A data frame's column names, if they are all text."""
    index = (getattr(getattr(X, "schema", None), "pandas_metadata", None) or {}).get("index_columns", ())
    names = [
        name for name in getattr(X, "column_names", None) or getattr(X, "columns", ()) if not index or name not in index
    ]
    return list(map(str, names)) if names and all(isinstance(name, str) for name in names) else None


def fitted_names(X: Any) -> list[str] | None:
    """The names for a fit to keep. Those that scikit-learn's checks would refuse later are refused now."""
    if not hasattr(X, "columns"):
        return None
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import validate_data

    validate_data(BaseEstimator(), X if hasattr(X, "iloc") else as_frame(X[:0]), skip_check_array=True)
    names = column_names(X)
    if names and len(set(names)) < len(names):
        raise ValueError(f"X has more than one column named {Counter(names).most_common(1)[0][0]!r}: rename them.")
    return names


def column_places(keys: Any, dim: int, names: Sequence[str] | None) -> np.ndarray:
    """Of one column or several, each by name or place."""
    several = isinstance(keys, Iterable) and not isinstance(keys, str)
    places = [column_index(key, dim, None if names is None else list(names)) for key in (keys if several else [keys])]
    if not places or len(set(places)) < len(places):
        raise ValueError("Name at least one column, and each only once.")
    return np.array(places)


def column_label(j: int, names: Sequence[str] | None) -> str:
    return f"column {names[j]!r}" if names is not None else f"column {j}"


def column_index(key: Any, width: int, names: Sequence[str] | None) -> int:
    """A column's place, from its name or its place."""
    if isinstance(key, str) and names is not None and key in names:
        return list(names).index(key)
    if isinstance(key, Integral) and not isinstance(key, bool) and -width <= int(key) < width:
        return int(key) % width
    known = f"{', '.join(map(repr, names[:20]))}{', …' * (len(names) > 20)}" if names else f"0 to {width - 1}, unnamed"
    raise ValueError(f"There is no column {key!r}. The columns are {known}.")


def as_frame(X: Any) -> Any:
    """An Arrow or polars table as one of pandas, which knows its nulls and its index. Anything else stays as it is."""
    if not (hasattr(X, "to_pandas") and hasattr(X, "schema")):
        return X
    for name, kind in X.schema.items() if isinstance(X.schema, Mapping) else zip(X.schema.names, X.schema.types):
        if str(kind).lower().startswith(("date", "time", "duration")) and name in (column_names(X) or ()):
            raise ValueError(f"X holds dates or durations in column {name!r}: convert them to numbers first.")
    return X.to_pandas()


def like_frame(values: np.ndarray, frame: Any) -> Any:
    """As a pandas, polars or Arrow table with the same names, if `frame` is one."""
    if hasattr(frame, "iloc"):
        return type(frame)(values, frame.index, frame.columns)
    if hasattr(frame, "schema") and (names := column_names(frame)):
        return getattr(type(frame), "from_pydict", type(frame))(dict(zip(names, values.T)))
    return values
