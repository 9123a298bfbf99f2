"""What was found, in words and as a table, for the terminal and the report alike."""

import numpy as np

from ..estimators.mixture import SpadesMixture, model_of
from ..tables.table import Table

_SHAPES = {
    "full": "each with its own shape and tilt",
    "tied": "all of one shape and tilt",
    "diag": "each with its own widths and no tilt",
    "spherical": "round, each of its own size",
    "tied_spherical": "round and all of one size",
}
_CLOSE = 10.0  # a gap in BIC of 10 is the usual mark of very strong evidence


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def headline(fit: SpadesMixture, table: Table, saved: bool) -> str:
    found = f"{count(fit.n_components_, 'component')} in {count(fit.n_clusters_, 'cluster')}"
    data = f"{count(len(table.values), 'row')} and {count(len(table.columns), 'column')} of {table.source}"
    return f"Labelled {data} with a saved mixture of {found}." if saved else f"Found {found} in {data}."


def structure(fit: SpadesMixture) -> str:
    several = fit.n_components_ > 1 and fit.n_features_in_ > 1
    return f"Covariances: {fit.covariance_type_}" + (f" ({_SHAPES[fit.covariance_type_]})." if several else ".")


def runner_up(fit: SpadesMixture) -> str | None:
    candidates = model_of(fit).candidates
    rival = next((c for c in candidates if c[0] != fit.n_components_), None)
    if rival is None:
        return None
    gap = rival[2] - min(score for k, _, score in candidates if k == fit.n_components_)
    verdict = "close, so the data leave K in doubt" if gap < _CLOSE else "not close"
    return f"The runner-up, K = {rival[0]}, is {gap:,.1f} behind in {fit.criterion.upper()}: {verdict}."


def components(fit: SpadesMixture, table: Table, most_columns: int) -> tuple[list[str], list[list[str]]]:
    """A header and a row for each component, with mean ± standard deviation in the first columns."""
    widths = np.sqrt(model_of(fit).mixture.variances)
    rows = [
        [str(k), str(cluster), f"{weight:.3f}" if weight >= 0.001 else f"{weight:.1e}"]
        + [_rounded(mean, width) for mean, width in zip(fit.means_[k, :most_columns], widths[k])]
        for k, (cluster, weight) in enumerate(zip(fit.clusters_, fit.weights_))
    ]
    return ["component", "cluster", "weight", *table.columns[:most_columns]], rows


def _rounded(mean: float, width: float) -> str:
    """To two significant digits of the width."""
    places = 1 - int(np.floor(np.log10(width)))
    if -7 < places < 7:
        return f"{mean:.{max(places, 0)}f} ± {width:.{max(places, 0)}f}"
    return f"{mean:.6g} ± {width:.2g}"


def as_text(fit: SpadesMixture, table: Table, saved: bool, most_rows: int = 30, most_columns: int = 4) -> str:
    header, rows = components(fit, table, most_columns)
    shown = [header, *rows[:most_rows]]
    widths = [max(map(len, cells)) for cells in zip(*shown)]
    lines = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths)) for row in shown]
    hidden = (len(rows) - most_rows, "more component"), (len(table.columns) - most_columns, "more column")
    if more := " and ".join(count(number, noun) for number, noun in hidden if number > 0):
        lines.append(f"(and {more})")
    return "\n".join([headline(fit, table, saved), "", *lines, "", *filter(None, [structure(fit), runner_up(fit)])])
