"""What an experiment returns."""

from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure


class Result(NamedTuple):
    table: pd.DataFrame
    figure: Figure
    summary: str


def panels(columns: int, width: float = 4.6, height: float = 3.6) -> tuple[Figure, Any]:
    figure = Figure(figsize=(columns * width, height), layout="constrained")
    axes = figure.subplots(1, columns, squeeze=False)[0]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def text(table: pd.DataFrame) -> str:
    return table.to_string(float_format=lambda value: f"{value:.4g}")
