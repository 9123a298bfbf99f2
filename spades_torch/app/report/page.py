"""`report.html`: one page that needs no other file."""

from collections.abc import Callable
from functools import partial
from importlib.resources import files
from typing import Any

import jinja2
from matplotlib.colors import to_hex

from ... import __version__
from ...estimators.mixture import model_of
from ...inference.composition import Composition
from ...plots import colour_of, plot_fit, plot_path, plot_scores
from ..outcome import Outcome
from . import summary
from .classes import against_labels
from .map import draw_map
from .pictures import MOST_BARS, as_url, draw_composition, draw_pair, draw_tree
from .profiles import Profiles

_MOST_COLUMNS, _MOST_GROUPS = 40, 500
_HALF, _WHOLE, _MAP = (4.8, 3.8), (7.5, 4.8), (9.6, 6.4)  # inches
_FEW_COLUMNS, _FEW_ROWS = 4, 30  # with no more, pairs of columns show all that a map could
_MIXED = 0.15  # clusters that the best pair of columns leaves more mixed than this need a map
_PAGE, _PADDING, _WRAPPED = 96, 3, 22  # in digits: the page's width, a cell's margins, and a cell of words


def render(outcome: Outcome, profiles: Profiles) -> str:
    fit, table, model = outcome.fit, outcome.table, model_of(outcome.fit)
    pairs, mixed = profiles.telling_pairs() if len(table.columns) > 1 else ([], 0.0)
    mapped = len(table.columns) > _FEW_COLUMNS and mixed > _MIXED and len(profiles.rows) > _FEW_ROWS
    has_tree = fit.n_clusters_ > 1 and not outcome.classifier  # given classes have no odds to draw
    source = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True).from_string(source)
    return template.render(
        table=table,
        notes=outcome.notes,
        headline=summary.headline(outcome),
        clusters=_narrowed(partial(summary.clusters, outcome, profiles), profiles),
        colours=[to_hex(colour_of(cluster)) for cluster in model.numbers],
        map=mapped and as_url(partial(draw_map, profiles=profiles, model=model), _MAP),
        pairs=[
            (
                as_url(partial(draw_pair, profiles=profiles, names=table.columns, pair=pair), _HALF),
                [table.columns[j] for j in pair],
            )
            for pair in pairs[: 1 if mapped else None]
        ],
        tree=has_tree and as_url(partial(draw_tree, tree=fit.cluster_tree_), _HALF),
        labels=against_labels(outcome),
        certainty=summary.certainty(outcome),
        composition=outcome.composition and _composition(outcome.composition),
        warped=bool(model.warp),
        about_components=summary.about_components(outcome),
        components=_narrowed(partial(summary.components, outcome), profiles),
        fit=as_url(lambda ax: plot_fit(fit, table.values, ax, sample_weight=table.weights), _WHOLE),
        scores=model.candidates and as_url(lambda ax: plot_scores(fit, ax), _HALF),
        path=model.path and as_url(lambda ax: plot_path(fit, ax), _HALF),
        version=__version__,
    )


def _narrowed(grid_of: Callable[[list[int]], summary.Grid], profiles: Profiles) -> dict[str, Any]:
    """A table of as many columns as fit the page, and one of more, which scrolls."""
    d = profiles.rows.shape[1]
    most = min(d, _MOST_COLUMNS)
    for count in range(min(most, _PAGE // (2 * _PADDING)), 0, -1):
        grid = grid_of(profiles.telling_columns(count))
        widths = [max(map(len, cells)) for cells in zip(grid.header, *grid.rows)]
        if sum(_PADDING + (_WRAPPED if j == grid.text_column else width) for j, width in enumerate(widths)) <= _PAGE:
            break
    more = count < most and grid_of(profiles.telling_columns(most))
    return {"grid": grid, "hidden": d - count, "more": more, "most": most}


def _composition(found: Composition) -> dict[str, Any]:
    grid, groups = summary.composition(found), 1 if found.groups is None else len(found.groups)
    size = _WHOLE[0], 0.9 + 0.27 * min(groups, MOST_BARS)
    return {
        "picture": as_url(partial(draw_composition, found=found), size),
        "grid": grid._replace(rows=grid.rows[:_MOST_GROUPS]),
        "drawn": MOST_BARS if groups > MOST_BARS else None,
    }
