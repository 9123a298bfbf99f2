"""What the user should know beside the result."""

from collections.abc import Iterator
from warnings import WarningMessage

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ...estimators.mixture import model_of
from ...notices import FitWarning, OutlierWarning
from ..outcome import Outcome
from .summary import count, percent

_MUCH_UNEXPLAINED = 0.05  # the tails of known clusters seldom leave more


def notes(outcome: Outcome, caught: list[WarningMessage]) -> Iterator[str]:
    yield from outcome.table.notes
    # The note on outliers replaces the warning, because it can name their rows.
    ours = (w for w in caught if issubclass(w.category, FitWarning | ConvergenceWarning))
    said = (str(w.message) for w in ours if w.category is not OutlierWarning)
    yield from dict.fromkeys(map(_for_the_command, said))
    yield from _outliers(outcome)
    yield from _unexplained(outcome)
    yield from _warp(outcome)


def _for_the_command(message: str) -> str:
    return message.replace("set n_samples", "set data.n_samples").replace('warp="auto"', "model.warp=auto")


def _outliers(outcome: Outcome) -> Iterator[str]:
    if len(rows := np.flatnonzero(outcome.table.used)[outcome.outliers] + 1):
        yield f"{count(len(rows), 'outlier')} far from every component: data row {_listed(list(map(str, rows[:11])))}."


def _unexplained(outcome: Outcome) -> Iterator[str]:
    found = outcome.composition
    if found is None or not outcome.saved or outcome.updated or np.max(found.unexplained) < _MUCH_UNEXPLAINED:
        return
    if found.groups is None:
        where = f"{percent(found.unexplained)} of the rows"
    else:
        worst = [j for j in np.argsort(-found.unexplained)[:11] if found.unexplained[j] >= _MUCH_UNEXPLAINED]
        where = _listed([f"{percent(found.unexplained[j])} of {found.groups[j]}" for j in worst])
    yield (
        f"Warning: much is unexplained. {where} come from none of the saved clusters, although labels.csv gives every "
        "row its nearest. Something new may have appeared, or the columns have drifted."
    )


def _warp(outcome: Outcome) -> Iterator[str]:
    fit, names = outcome.fit, outcome.table.columns
    if warp := model_of(fit).warp:
        listed = _listed([f"{names[j]} ({bend.kind})" for j, bend in warp.bends.items()])
        yield f"Warped columns: {listed}. The components are Gaussian on that scale; the clusters are in your units."


def _listed(items: list[str]) -> str:
    return ", ".join(items[:10]) + (", …" if len(items) > 10 else "")
