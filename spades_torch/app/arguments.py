"""Rewrite the command line for Hydra, whose grammar would trip over ordinary file and column names."""

import csv
import os
import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

_OVERRIDE = re.compile(r"~[\w./@]+|[+~]{0,2}[A-Za-z_][\w.@/]*=.*", re.DOTALL)
_FLAGS_WITH_VALUE = (
    "--cfg",
    "-c",
    "--package",
    "-p",
    "--config-path",
    "-cp",
    "--config-name",
    "-cn",
    "--config-dir",
    "-cd",
)
_TEXT_KEYS = (
    "out",
    "mixture",
    "resume",
    "data.path",
    "data.weights",
    "data.groups",
    "data.labels",
    "data.sheet",
    "data.delimiter",
    "data.decimal",
)
NO_FOLDER = "out must name a folder for the results."
_LIST_KEYS = ("data.columns", "data.exclude")


def for_hydra(arguments: list[str]) -> list[str]:
    """Flags first and overrides last, with FILE as `data.path` and the built-in example if there is no file."""
    flags, overrides, files = [], [], []
    sweeping = bool({"-m", "--multirun"} & set(arguments))
    for before, argument in zip(["", *arguments], arguments):
        if argument.startswith("-") or before in (*_FLAGS_WITH_VALUE, "--info", "-i"):
            flags.append(argument)
        elif _OVERRIDE.fullmatch(argument) and not argument.startswith("~/") and not os.path.isfile(argument):
            overrides.append(_protected(argument, sweeping))
        else:
            files.append(argument)
    if len(files) > 1:
        raise ValueError(
            f"Give one file, not {len(files)}: {', '.join(files)}. Settings are written key=value, without spaces."
        )
    if files:
        overrides.insert(0, f"data.path={_quoted(files[0])}")
    elif not any(re.match(r"\+*data(=|\.path=|\.columns=)", override) for override in overrides):
        overrides.insert(0, "data=example")
    return overrides + flags


def _protected(override: str, sweeping: bool) -> str:
    key, _, value = override.partition("=")
    if key == "out" and value != "null":  # Hydra makes a sweep's folder before we see the setting
        value = os.path.expanduser(value)
        override = f"out={value}"
    if key == "model.n_clusters" and value.startswith("("):  # as it is written in Python
        return f"{key}=[{value.strip('()').replace('None', 'null')}]"
    if override in ("out=null", "out="):
        raise ValueError(NO_FOLDER)
    if key not in _TEXT_KEYS + _LIST_KEYS or value == "null" or value.startswith(("${", "'", '"')):
        return override
    try:
        swept = OverridesParser.create().parse_override(override).is_sweep_override()
    except HydraException:
        swept = False
    if sweeping and swept:
        return override
    if key in _TEXT_KEYS:
        return f"{key}={_quoted(value)}"
    inner = value[1:-1] if value.startswith("[") and value.endswith("]") else value
    quote = "'" if re.search(r"(^|,)\s*'", inner) else '"'
    names = next(csv.reader([inner.replace("\\ ", " ")], quotechar=quote, skipinitialspace=True), [])
    return f"{key}=[{','.join(_quoted(name.strip()) for name in names)}]"


def _quoted(text: str) -> str:
    return QuotedString(text.replace("${", "\\${"), Quote.single).with_quotes()
