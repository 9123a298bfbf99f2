"""A column of labels against the classes or the clusters that the rows got."""

from typing import Any

import numpy as np
import pandas as pd

from ...data.batches import Batches
from ...data.sampling import row_hashes
from ...estimators.classifier import left_out
from ..outcome import Outcome
from .summary import Grid, count, percent

_MOST_DOUBTS = 20


def against_labels(outcome: Outcome) -> dict[str, Any] | None:
    """A sentence, the cross table, and for a new classifier the rows whose label is most in doubt."""
    labels, classifier = outcome.table.labels, outcome.classifier
    if labels is None or labels.isna().all():
        return None
    if not classifier:
        about = f"The column {labels.name} was not used. Here are its values against the clusters."
        return {"about": about, "grid": _crossed(labels, "cluster " + outcome.verdicts["cluster"].astype(str))}
    labels, found, doubts, how = labels.dropna(), outcome.verdicts["class"].astype(str), None, ""
    if known := left_out(classifier):
        hashes = pd.Series(
            np.concatenate([row_hashes(rows, 0) for rows, _ in Batches(outcome.table.values, gaps=True)])
        )
        labels = labels[hashes.isin(known)]
        shares = pd.DataFrame([*map(known.get, hashes[labels.index])], labels.index, classifier.classes_)
        found, how = shares.idxmax(axis=1), ", each by a refit without it"
        own = pd.Series(shares.to_numpy()[range(len(labels)), shares.columns.get_indexer(labels)], labels.index)
        places, worst = np.flatnonzero(outcome.table.used) + 1, own[found != labels].nsmallest(_MOST_DOUBTS)
        rows = [[str(places[i]), labels[i], percent(share), found[i]] for i, share in worst.items()]
        doubts = rows and Grid(["data row", "given", "its probability", "likeliest"], rows)
    right = percent((found[labels.index] == labels).mean())
    about = f"Of {count(len(labels), 'labelled row')}, {right} get their own {labels.name}{how}."
    return {"about": about, "grid": _crossed(labels, found), "doubts": doubts}


def _crossed(labels: pd.Series, found: pd.Series) -> Grid:
    """Short names come first, so that numbers are in order."""
    table = pd.crosstab(labels, found[labels.index])
    table = table.loc[tuple(sorted(names, key=lambda name: (len(name), name)) for names in table.axes)]
    rows = [[name, *(f"{n:,}" if n else "·" for n in counts)] for name, counts in table.iterrows()]
    return Grid([str(labels.name), *table.columns], rows)
