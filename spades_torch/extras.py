"""Load a library that is an optional extra."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        library = module.partition(".")[0]
        raise ImportError(
            f"This needs {library} ({error}). Install it with: pip install {library} "
            f"(or, in a clone of spades_torch: pip install '.[{extra}]')"
        ) from None
