"""Read labelled tables, and score labels against theirs."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from numpy import ndarray

from .mixtures import Case

_GATED = ("gvhd", "hsct", "dlbcl")  # FlowCAP scores these samples by the F-measure
_FEW_GROUPS, _MANY_COLUMNS = (2, 3, 5), 10
_LEAST_GROUP, _MOST_ROWS = 25, 5000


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


def real_tables(folder: str | None, suites: list[str]) -> Iterator[tuple[str, Case]]:
    """The tables anywhere under these subfolders, each with the subfolder's name."""
    homes = {path.name.split(".")[0]: suite for suite in suites for path in Path(folder or ".", suite).rglob("*.csv*")}
    return ((homes[data.name], data) for _, data in tables(folder) if data.name in homes)


def with_few_groups(data: Case) -> Iterator[Case]:
    """Tables of only two, three and five of its groups, if it is wide and has more."""
    rng, sizes = np.random.default_rng(0), np.bincount(data.labels[data.labels >= 0])
    large = np.flatnonzero(sizes >= _LEAST_GROUP)
    for count in _FEW_GROUPS:
        if count < len(large) and data.X.shape[1] >= _MANY_COLUMNS:
            own = np.flatnonzero(np.isin(data.labels, rng.choice(large, count, replace=False)))
            rows = rng.permutation(own)[:_MOST_ROWS]
            yield Case(
                f"{data.name} ({count})", data.X[rows], np.unique(data.labels[rows], return_inverse=True)[1], None
            )


def agreement(data: Case, found: ndarray) -> float:
    """ARI, or F for gated cytometry, against the reference that suits best. Rows of no group are left out."""
    names, found = np.unique(found, return_inverse=True)
    return max(table_agreement(data.name, table) for table in crossed(data, found, len(names)))


def crossed(data: Case, found: ndarray, count: int) -> list[ndarray]:
    """For each reference, the rows of each of its groups that got each label below `count`, (count, groups)."""
    tables = []
    for labels in (data.labels, *data.other_labels):
        names, groups = np.unique(labels[labels >= 0], return_inverse=True)
        cells = np.bincount(found[labels >= 0] * len(names) + groups, minlength=count * len(names))
        tables.append(cells.reshape(count, -1).astype(float))
    return tables


def table_agreement(name: str, table: ndarray) -> float:
    found, reference = table.sum(1), table.sum(0)
    if name.startswith(_GATED):  # each reference group's best F1 against any cluster, weighted by its size
        return float((2 * table / (found[:, None] + reference)).max(0) @ reference / table.sum())
    both, ours, theirs, every = ((counts * (counts - 1)).sum() for counts in (table, found, reference, table.sum()))
    by_chance, most = ours * theirs / every, (ours + theirs) / 2
    return 1.0 if most == by_chance else float((both - by_chance) / (most - by_chance))
