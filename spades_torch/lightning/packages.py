"""Serve both `lightning` and `pytorch_lightning`, each of whose trainers accepts only its own classes.

Our classes derive from the package that is loaded when they are, the home. An object that is made while the other is
loaded too belongs to both. A trainer tells which hooks a class overrides by comparing them with its own package's, so
that package must come first, and the object puts it there when a trainer attaches itself.
"""

import sys
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Self

_OLD, _NEW = _PACKAGES = "pytorch_lightning", "lightning.pytorch"


def _loaded() -> list[str]:
    return [name for name in _PACKAGES if sys.modules.get(name)]


_HOME = next(iter(_loaded()), None) or (_OLD if find_spec(_OLD) else _NEW)
if TYPE_CHECKING:
    import pytorch_lightning as pl
else:
    pl = import_module(_HOME)

__all__ = ["EitherPackage", "pl"]


class EitherPackage:
    """Comes before the Lightning class that `_base` names."""

    _base: str

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        return _blank(_plain(cls), _HOME if len(_loaded()) > 1 else None)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "trainer" and value is not None and "_first" in vars(type(self)):
            own = (package for package in _PACKAGES if isinstance(value, sys.modules[package].Trainer))
            self.__class__ = _in_both(_plain(type(self)), next(own, _HOME))
        super().__setattr__(name, value)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        first = vars(type(self)).get("_first", _HOME)
        return _blank, (_plain(type(self)), first, "_first" in vars(type(self))), self.__getstate__()


def _plain(cls: type) -> Any:
    return cls.__bases__[0] if "_first" in vars(cls) else cls


def _blank(cls: Any, first: str | None, both: bool = True) -> Any:
    """An object that is yet to be filled. A spawned process may have another home than its parent."""
    return object.__new__(_in_both(cls, first) if first and (both or first != _HOME) else cls)


@cache
def _in_both(cls: Any, first: str) -> Any:
    bases = [getattr(import_module(name), cls._base) for name in sorted(_PACKAGES, key=lambda name: name != first)]
    bridge = type(bases[0])(f"Either{cls._base}", tuple(bases), {})
    names = {"__module__": cls.__module__, "__qualname__": cls.__qualname__, "__doc__": cls.__doc__}
    return type(cls)(cls.__name__, (cls, bridge), {**names, "_first": first})
