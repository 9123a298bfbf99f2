"""Load a library that is an optional extra."""

import os
from importlib import import_module
from typing import Any

FIRST_PROCESS = os.getpid()  # the package imports this at once, so that a later fork can be told


def require(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        library = module.partition(".")[0]
        raise ImportError(
            f"This needs {library} ({error}). Install it with: pip install {library} "
            f"(or, in a clone of spades_torch: pip install '.[{extra}]')"
        ) from None
