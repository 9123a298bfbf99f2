"""The `mixture.json` format, described in docs/file-format.md."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ..columns.wishes import as_wishes, is_by_column
from .documents import from_document, require, to_document
from .model import Model
from .old_formats import upgraded_document

FORMAT = 4


def write(path: Path, model: Model, columns: list[str] | None, parameters: dict[str, Any], **more: Any) -> None:
    document = {
        "format": FORMAT,
        "columns": columns,
        **to_document(model),
        "parameters": plain_parameters(parameters),
        **more,
    }
    lines = [f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def read(path: Path) -> tuple[Model, list[str] | None, dict[str, Any]]:
    """The model, its column names and the whole document. The file is only ever parsed as JSON."""
    try:
        document = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged or is not a saved mixture: it is not valid JSON ({error}).") from None
    version = document.get("format") if isinstance(document, dict) else None
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} is damaged or is not a saved mixture: it has no valid 'format' number.")
    if version > FORMAT:
        raise ValueError(f"{path} has format {version}, newer than this release's {FORMAT}. Upgrade spades-torch.")
    try:
        model, columns = from_document(upgraded_document(document)), document["columns"]
        if columns is not None:
            named = isinstance(columns, list) and all(isinstance(name, str) for name in columns)
            require(named and len(columns) == model.mixture.dim, "'columns' does not name each column")
    except KeyError as error:
        raise ValueError(f"{path} is damaged: {error} is missing.") from None
    except (TypeError, ValueError, OverflowError, IndexError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    return model, columns, document


def plain_parameters(given: dict[str, Any]) -> dict[str, Any]:
    """An estimator's arguments as JSON values. The device belongs to a machine and a generator to a process."""
    plain = {name: value.item() if isinstance(value, np.generic) else value for name, value in given.items()}
    plain = {name: v for name, v in plain.items() if name != "device" and isinstance(v, int | float | str | None)}
    return plain | {"warp": as_wishes(given["warp"]), "n_clusters": np.array(given["n_clusters"]).tolist()}


def restored_parameters(plain: dict[str, Any]) -> dict[str, Any]:
    """JSON has only text for keys, so the warps of single columns were saved as pairs."""
    warp = _tupled(plain.get("warp"))
    return plain | {
        "warp": dict(warp) if warp and is_by_column(warp) else warp,
        "n_clusters": _tupled(plain.get("n_clusters")),
    }


def _tupled(value: Any) -> Any:
    return tuple(map(_tupled, value)) if isinstance(value, list | tuple) else value
