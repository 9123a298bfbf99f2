"""The file of rows that `keep_rows=True` writes beside a saved mixture."""

import hashlib
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import torch

from ..data.arrays import to_numpy
from ..mixture.model import Model
from ..notices import RowsWarning, warn
from .reservoir import Reservoir


def rows_path(mixture_path: Path) -> Path:
    return mixture_path.with_suffix(".rows.npz")


def write_rows(path: Path, kept: Reservoir, model: Model) -> None:
    parts: dict[str, Any] = {name: to_numpy(part) for name, part in kept.tensors.items()}
    with open(path, "wb") as file:
        np.savez(file, **parts, secret=kept.secret, mixture=_digest(model))


def read_rows(path: Path, model: Model) -> Reservoir | None:
    """None if there is no such file. One that is damaged or of another mixture is passed over with a warning."""
    if not path.is_file():
        return None
    try:
        with open(path, "rb") as file:
            parts = dict(np.load(file))
        if parts.pop("mixture") == _digest(model):
            secret = int(parts.pop("secret"))
            return Reservoir(**{name: torch.from_numpy(part) for name, part in parts.items()}, secret=secret)
        cause = "belongs to another mixture"
    except (BadZipFile, EOFError, KeyError, TypeError, ValueError):
        cause = "is damaged"
    warn(f"{path} {cause}, and is not used. In updates, draws stand in for the earlier rows.", RowsWarning)
    return None


def _digest(model: Model) -> str:
    return hashlib.sha256(np.r_[model.n, model.mixture.weights, model.mixture.means.ravel()].tobytes()).hexdigest()
