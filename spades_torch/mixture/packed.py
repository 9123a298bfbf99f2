"""Large arrays in JSON: their bytes in base 64, which is a quarter of the size of their digits."""

import base64
from typing import Any

import numpy as np
from numpy import ndarray

_TYPES = {"float32": "<f4", "float64": "<f8", "int64": "<i8"}


def pack(array: ndarray) -> dict[str, Any]:
    data = array.astype(_TYPES[array.dtype.name]).tobytes()
    return {"type": array.dtype.name, "shape": list(array.shape), "base64": base64.b64encode(data).decode()}


def unpack(packed: dict[str, Any]) -> ndarray:
    values = np.frombuffer(base64.b64decode(packed["base64"], validate=True), _TYPES[packed["type"]])
    if not np.isfinite(values).all():
        raise ValueError("a packed array holds NaN or infinity.")
    return values.astype(packed["type"]).reshape(packed["shape"])
