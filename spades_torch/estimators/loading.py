"""Read a saved fit."""

import os
from pathlib import Path
from typing import Any

from ..mixture import storage
from ..updating.rows_file import read_rows, rows_path
from .classifier import restored
from .mixture import SpadesMixture


def load(path: str | os.PathLike[str]) -> Any:
    """Read a file that `save` or the command wrote, and its file of rows if that is there and matches.

    Returns:
        The `SpadesMixture` or `SpadesClassifier` that was saved.
    """
    model, names, document = storage.read(Path(path))
    try:
        mixture = SpadesMixture(**storage.restored_parameters(dict(document["parameters"])))
        mixture._settings()
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: bad 'parameters' ({error})") from None
    mixture._adopt(model, names, read_rows(rows_path(Path(path)), model))
    try:
        return restored(mixture, **document["classifier"]) if "classifier" in document else mixture
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: bad 'classifier' ({error})") from None
