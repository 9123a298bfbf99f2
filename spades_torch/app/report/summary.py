"""What was found, in words and as a table, for the terminal and the report alike."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...columns.bends import Circle
from ...columns.warp import Warp
from ...data.arrays import on_array
from ...estimators.mixture import SpadesMixture, model_of
from ...inference.composition import Composition
from ..outcome import Outcome
from .profiles import Profiles

_SHAPES = {
    "full": "each with its own shape and tilt",
    "tied": "all of one shape and tilt",
    "diag": "each with its own widths and no tilt",
    "spherical": "round, each of its own size",
    "tied_spherical": "round and all of one size",
    "blended": "whose shapes are a blend of their own and a shared one",
    "low_rank": "each with its own shape along a few shared directions",
}
_CLOSE = 10.0  # a gap in BIC of 10 is the usual mark of very strong evidence
_MOST_NUMBERS = 4  # of clusters or components, from a bootstrap
_TERMINAL_ROWS, _TERMINAL_COLUMNS, _TERMINAL_SHARES = 30, 4, 9


class Grid(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    text_column: int | None = None  # the one that holds words, and is aligned left


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def headline(outcome: Outcome) -> str:
    table, found = outcome.table, count(outcome.fit.n_clusters_, "cluster")
    data = f"{count(len(table.values), 'row')} and {count(len(table.columns), 'column')} of {table.source}"
    if classifier := outcome.classifier:
        new = outcome.fit.n_clusters_ - len(classifier.classes_)
        found = f"{len(classifier.classes_)} classes" + f" and {count(new, 'new group')}" * bool(new)
    if outcome.updated:
        return f"Updated a saved mixture with {data}. It has {found}; {_changes(outcome.fit)}."
    return f"Labelled {data} with a saved mixture of {found}." if outcome.saved else f"Found {found} in {data}."


def _changes(fit: SpadesMixture) -> str:
    lineage = model_of(fit).lineage
    return ", ".join(event.in_words for event in lineage.events if event.update == lineage.updates) or "none is new"


def about_components(outcome: Outcome) -> list[str]:
    fit = outcome.fit
    found = f"{count(fit.n_components_, 'component')} in {count(fit.n_clusters_, 'cluster')}"
    first = (
        f"The {'updated' if outcome.updated else 'saved'} mixture has {found}." if outcome.saved else f"Found {found}."
    )
    return [f"{first} {_structure(fit)}", *filter(None, [_runner_up(fit)])]


def _structure(fit: SpadesMixture) -> str:
    several = fit.n_components_ > 1 and fit.n_features_in_ > 1
    return f"Covariances: {fit.covariance_type_}" + (f" ({_SHAPES[fit.covariance_type_]})." if several else ".")


def _runner_up(fit: SpadesMixture) -> str | None:
    candidates = model_of(fit).candidates
    rival = next((c for c in candidates if c[0] != fit.n_components_), None)
    if rival is None:
        return None
    gap = rival[2] - min(score for k, _, score in candidates if k == fit.n_components_)
    verdict = "close, so the data leave K in doubt" if gap < _CLOSE else "not close"
    return f"The runner-up, K = {rival[0]}, is {gap:,.1f} behind in {fit.criterion.upper()}: {verdict}."


def clusters(outcome: Outcome, profiles: Profiles, columns: list[int]) -> Grid:
    """A row for each cluster, with the mean ± standard deviation of its rows in these columns."""
    names = outcome.table.columns
    traits = profiles.traits(names) if outcome.fit.n_clusters_ > 1 else ["–"] * len(profiles.counts)
    classes = dict(enumerate(outcome.classifier.classes_)) if outcome.classifier else {}
    rows = [
        [
            f"{c}: {classes[c]}" if c in classes else str(c),
            f"{profiles.counts[c]:,}",
            percent(profiles.shares[c]),
            traits[c],
        ]
        + [_rounded(profiles.means[c, j], profiles.variances[c, j] ** 0.5) for j in columns]
        for c in model_of(outcome.fit).numbers
    ]
    header = ["cluster", "rows", "share", "set apart by", *(names[j] for j in columns)]
    if not outcome.bootstrap:
        return Grid(header, rows, text_column=3)
    return _with_column(Grid(header, rows, 4), "stability", [f"{value:.2f}" for value in outcome.bootstrap.stability])


def _with_column(grid: Grid, name: str, cells: list[str]) -> Grid:
    """As the fourth, after the share or the weight."""
    header, *rows = ([*row[:3], cell, *row[3:]] for row, cell in zip([grid.header, *grid.rows], [name, *cells]))
    return Grid(header, rows, grid.text_column)


def certainty(outcome: Outcome) -> list[str]:
    def shares(series: pd.Series) -> str:
        return ", ".join(f"{number} in {share:.0%}" for number, share in series.nlargest(_MOST_NUMBERS).items())

    if not (found := outcome.bootstrap):
        return _other_level(outcome)
    return [
        *_other_level(outcome),
        f"In {outcome.runs} bootstrap runs, the number of clusters was {shares(found.n_clusters)}.",
        f"The number of components was {shares(found.n_components)}.",
        "A cluster's stability is 1 if it has the same rows in every run.",
    ]


def _other_level(outcome: Outcome) -> list[str]:
    fit = outcome.fit
    if outcome.saved or fit.n_clusters or outcome.classifier:
        return []
    most = fit.n_clusters_ if fit.min_cluster_size else fit.n_components_  # finer levels have smaller clusters
    if not (rival := next((other for other in model_of(fit).tree.rivals() if other <= most), None)):
        return []
    return [f"{count(fit.n_clusters_, 'cluster')}; {rival} is also plausible. To see it, set model.n_clusters={rival}."]


def composition(found: Composition) -> Grid:
    """A row for each group, or for a whole file one for each cluster, with shares ± standard errors."""

    def cell(share: float, error: float) -> str:
        return f"{percent(share)} ± {100 * error:.1f}" if share else "absent"

    if found.groups is None:
        rows = [[str(cluster), cell(*pair)] for cluster, pair in enumerate(zip(found.shares, found.errors))]
        return Grid(["cluster", "share"], [["unexplained", percent(found.unexplained)], *rows])
    rows = [
        [" ".join(name.split()), f"{n:,.0f}", percent(rest), *map(cell, shares, errors)]
        for name, n, rest, shares, errors in zip(found.groups, found.n, found.unexplained, found.shares, found.errors)
    ]
    return Grid(["group", "n", "unexplained", *(f"cluster {c}" for c in range(found.shares.shape[1]))], rows, 0)


def components(outcome: Outcome, columns: list[int]) -> Grid:
    """A row for each component, cluster by cluster."""
    fit, model = outcome.fit, model_of(outcome.fit)
    angles = Warp({j: bend for j, bend in model.warp.bends.items() if isinstance(bend, Circle)})
    means, widths = on_array(angles.inverse, fit.means_), np.sqrt(model.mixture.variances)
    rows = [
        [
            str(k),
            str(fit.clusters_[k]),
            f"{fit.weights_[k]:.3f}" if fit.weights_[k] >= 0.001 else f"{fit.weights_[k]:.1e}",
        ]
        + [_rounded(means[k, j], widths[k, j]) for j in columns]
        for k in fit.clusters_.argsort(kind="stable")
    ]
    names = model.warp.labels(outcome.table.columns)
    grid = Grid(["component", "cluster", "weight", *(names[j] for j in columns)], rows)
    if not outcome.bootstrap:
        return grid
    intervals = outcome.bootstrap.weights[fit.clusters_.argsort(kind="stable")]
    return _with_column(grid, "95% interval", [f"{low:.3f} to {high:.3f}" for low, high in intervals])


def percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 or share == 0 else f"{100 * share:.1g}%"


def _rounded(mean: float, width: float) -> str:
    """To two significant digits of the width."""
    if not width > 1e-12 * abs(mean):
        return f"{mean:.6g}" if np.isfinite(mean) else "–"
    places = 1 - int(np.floor(np.log10(width)))
    if -7 < places < 7:
        return f"{mean:.{max(places, 0)}f} ± {width:.{max(places, 0)}f}"
    return f"{mean:.6g} ± {width:.2g}"


def as_text(outcome: Outcome, profiles: Profiles) -> str:
    shown = profiles.telling_columns(_TERMINAL_COLUMNS)
    hidden = len(outcome.table.columns) - len(shown)
    parts = [[headline(outcome)], lines(clusters(outcome, profiles, shown), "cluster", hidden), certainty(outcome)]
    if outcome.composition:
        header, rows, text_column = composition(outcome.composition)
        narrow = Grid(header[:_TERMINAL_SHARES], [row[:_TERMINAL_SHARES] for row in rows], text_column)
        parts += [["Composition, ± one standard error:"], lines(narrow, header[0], len(header) - _TERMINAL_SHARES)]
    parts += [about_components(outcome), lines(components(outcome, shown), "component", hidden)]
    return "\n\n".join("\n".join(part) for part in parts if part)


def lines(grid: Grid, noun: str, hidden_columns: int = 0) -> list[str]:
    shown = [grid.header, *grid.rows[:_TERMINAL_ROWS]]
    pads = [str.ljust if j == grid.text_column else str.rjust for j in range(len(grid.header))]
    widths = [max(map(len, cells)) for cells in zip(*shown)]
    text = ["  ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths)) for row in shown]
    hidden = (len(grid.rows) - _TERMINAL_ROWS, f"more {noun}"), (hidden_columns, "more column")
    more = " and ".join(count(number, what) for number, what in hidden if number > 0)
    return [*text, f"(and {more})"] if more else text
