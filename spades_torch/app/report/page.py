"""`report.html`: one page that needs no other file."""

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
from .pictures import MOST_BARS, as_url, draw_composition, draw_pair, draw_tree
from .profiles import Profiles

_MOST_COLUMNS, _MOST_GROUPS = 40, 500
_HALF, _WHOLE = (4.8, 3.8), (7.5, 4.8)  # inches


def render(outcome: Outcome, profiles: Profiles) -> str:
    fit, table, model = outcome.fit, outcome.table, model_of(outcome.fit)
    shown = profiles.telling_columns(_MOST_COLUMNS)
    pairs = profiles.telling_pairs() if len(table.columns) > 1 else []
    source = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True).from_string(source)
    return template.render(
        table=table,
        notes=outcome.notes,
        headline=summary.headline(outcome),
        clusters=summary.clusters(outcome, profiles, shown),
        colours=[to_hex(colour_of(cluster)) for cluster in range(fit.n_clusters_)],
        hidden_columns=len(table.columns) - len(shown),
        pairs=[
            (
                as_url(partial(draw_pair, profiles=profiles, names=table.columns, pair=pair), _HALF),
                [table.columns[j] for j in pair],
            )
            for pair in pairs
        ],
        tree=fit.n_clusters_ > 1 and as_url(partial(draw_tree, tree=fit.cluster_tree_), _HALF),
        certainty=summary.certainty(outcome),
        composition=outcome.composition and _composition(outcome.composition),
        warped=bool(model.warp),
        about_components=summary.about_components(outcome),
        components=summary.components(outcome, shown),
        fit=as_url(lambda ax: plot_fit(fit, table.values, ax, sample_weight=table.weights), _WHOLE),
        scores=model.candidates and as_url(lambda ax: plot_scores(fit, ax), _HALF),
        path=model.path and as_url(lambda ax: plot_path(fit, ax), _HALF),
        version=__version__,
    )


def _composition(found: Composition) -> dict[str, Any]:
    grid, groups = summary.composition(found), 1 if found.groups is None else len(found.groups)
    size = _WHOLE[0], 0.9 + 0.27 * min(groups, MOST_BARS)
    return {
        "picture": as_url(partial(draw_composition, found=found), size),
        "grid": grid._replace(rows=grid.rows[:_MOST_GROUPS]),
        "drawn": MOST_BARS if groups > MOST_BARS else None,
    }
