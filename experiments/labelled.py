"""Read labelled tables, and score labels against theirs."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from numpy import ndarray
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.cluster import contingency_matrix

from .mixtures import Case

_GATED = ("gvhd", "hsct", "dlbcl")  # FlowCAP scores these samples by the F-measure


def tables(folder: str | None, hold_out: float = 0.0) -> Iterator[tuple[str, Case]]:
    """Each CSV file, gzipped or not, with columns named `label…`, and its suite: `labelled`, or its subfolder's name.

    In a subfolder, label 0 marks rows that belong to no group.
    """
    if folder is None:
        return
    if not Path(folder).is_dir():
        raise FileNotFoundError(f"There is no folder {folder}.")
    for path in sorted([*Path(folder).rglob("*.csv"), *Path(folder).rglob("*.csv.gz")], key=lambda p: (p.parent, p)):
        frame, nested = pd.read_csv(path), path.parent != Path(folder)
        if names := [name for name in frame if name.startswith("label")]:
            X, labels = np.ascontiguousarray(frame.drop(columns=names), float), frame[names].to_numpy().T - nested
            held = np.random.default_rng(0).random(len(X)) < hold_out
            first, *others = labels[:, ~held]
            data = Case(path.name.split(".")[0], X[~held], first, X[held] if held.any() else None, tuple(others))
            yield path.parent.name if nested else "labelled", data


def agreement(data: Case, found: ndarray) -> float:
    """ARI, or F for gated cytometry, against the reference that suits best. Rows of no group are left out."""
    measure = _f_measure if data.name.startswith(_GATED) else adjusted_rand_score
    return max(measure(labels[labels >= 0], found[labels >= 0]) for labels in (data.labels, *data.other_labels))


def _f_measure(reference: ndarray, found: ndarray) -> float:
    """Each reference group's best F1 against any cluster, weighted by its size."""
    shared = contingency_matrix(reference, found)
    f1 = 2 * shared / (shared.sum(1, keepdims=True) + shared.sum(0))
    return float(f1.max(1) @ shared.sum(1) / shared.sum())
