"""A mixture's arguments as JSON values, for files and checkpoints."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from ..columns.wishes import as_wishes, is_by_column


def plain_parameters(estimator: BaseEstimator) -> dict[str, Any]:
    """The device belongs to a machine and a generator to a process, so those are left out."""
    given = estimator.get_params()
    plain = {name: value.item() if isinstance(value, np.generic) else value for name, value in given.items()}
    plain = {name: v for name, v in plain.items() if name != "device" and isinstance(v, int | float | str | None)}
    return plain | {"warp": as_wishes(given["warp"])}


def restored_parameters(plain: dict[str, Any]) -> dict[str, Any]:
    """JSON has only text for keys, so the warps of single columns were saved as pairs."""
    warp = _tupled(plain.get("warp"))
    return plain | {"warp": dict(warp) if warp and is_by_column(warp) else warp}


def _tupled(value: Any) -> Any:
    return tuple(map(_tupled, value)) if isinstance(value, list | tuple) else value
