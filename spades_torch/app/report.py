"""`report.html`: one page that needs no other file."""

import base64
import io
import warnings
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import jinja2
from matplotlib.figure import Figure

from .. import __version__
from ..estimators.mixture import SpadesMixture, model_of
from ..plots import plot_fit, plot_path, plot_scores
from ..tables.table import Table
from . import summary

_MOST_COLUMNS = 40


def render(fit: SpadesMixture, table: Table, notes: list[str], saved: bool) -> str:
    header, rows = summary.components(fit, table, _MOST_COLUMNS)
    source = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    return (
        jinja2.Environment(autoescape=True)
        .from_string(source)
        .render(
            table=table,
            headline=summary.headline(fit, table, saved),
            structure=summary.structure(fit),
            runner_up=summary.runner_up(fit),
            notes=notes,
            header=header,
            rows=rows,
            hidden_columns=max(0, len(table.columns) - _MOST_COLUMNS),
            grouped=fit.n_clusters_ < fit.n_components_,
            fit=_picture(lambda ax: plot_fit(fit, table.values, ax, sample_weight=table.weights), (9, 5.6)),
            scores=model_of(fit).candidates and _picture(lambda ax: plot_scores(fit, ax), (4.8, 3.6)),
            path=model_of(fit).path and _picture(lambda ax: plot_path(fit, ax), (4.8, 3.6)),
            version=__version__,
        )
    )


def _picture(draw: Callable[[Any], Any], size: tuple[float, float]) -> str:
    figure, buffer = Figure(figsize=size, layout="constrained"), io.BytesIO()
    ax = figure.subplots()
    ax.spines[["top", "right"]].set_visible(False)
    draw(ax)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the table below the picture has the name in full
        figure.savefig(buffer, format="png", dpi=150, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
