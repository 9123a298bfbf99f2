"""Fit under a Lightning `Trainer`, and seed a neural model's mixture from its training data.

All of it works with `lightning` and with `pytorch_lightning`. Neither is imported before one of these names is.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .callback import SeedMixture
    from .data import SpadesDataModule
    from .module import SpadesModule

__all__ = ["SeedMixture", "SpadesDataModule", "SpadesModule"]
_HOMES = {"SeedMixture": ".callback", "SpadesDataModule": ".data", "SpadesModule": ".module"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
