"""Write reference.md from the docstrings of the public names: `python docs/make_reference.py`."""

import inspect
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

PAGE = Path(__file__).with_name("reference.md")
_MODULES = "spades_torch", "spades_torch.nn", "spades_torch.lightning", "spades_torch.plots"
_HEAD = """# Reference

n is the number of rows, d of columns, K of components, C of classes and M of atoms. `make_reference.py` writes this
page from the docstrings. Methods that scikit-learn, torch and Lightning define work as they do there.
"""


def page() -> str:
    names = [(module, name) for module in _MODULES for name in import_module(module).__all__]
    links = " · ".join(f"[`{name}`](#{name.lower()})" for _, name in names)
    return "\n".join([_HEAD, links + "\n", *(part for pair in names for part in _described(*pair))])


def _described(module: str, name: str) -> Iterator[str]:
    thing = getattr(import_module(module), name)
    yield f"## {name}\n"
    yield _entry(f"{module}.{name}", thing.__init__ if inspect.isclass(thing) else thing, inspect.getdoc(thing))
    if not inspect.isclass(thing) or module.endswith("lightning"):  # the members of those are Lightning's hooks
        return
    ours = [base for base in thing.__mro__ if base.__module__.startswith("spades_torch")]
    for member in sorted({member for base in ours for member in vars(base) if not member.startswith("_")}):
        texts = [vars(base)[member].__doc__ for base in ours if member in vars(base)]
        value = getattr(thing, member, None)
        if any(texts) and (inspect.isroutine(value) or isinstance(value, property)) and "_request" not in member:
            yield _entry(f"{name}.{member}", value, inspect.cleandoc(next(filter(None, texts))))


def _entry(name: str, function: Any, text: str | None) -> str:
    if callable(function):
        given = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
        name += str(inspect.Signature([p for p in given if p.name != "self"]))
    first, _, rest = (text or "").partition("\n\n")
    return f"**`{name}`**\n\n{first}\n" + f"\n```text\n{rest}\n```\n" * bool(rest)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
