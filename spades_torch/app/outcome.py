"""All that one run of the command found."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import torch

from ..data.batches import Batches
from ..estimators.classifier import SpadesClassifier
from ..estimators.mixture import SpadesMixture, model_of
from ..inference.bootstrap import Bootstrap
from ..inference.composition import Composition
from ..tables.table import Table


@dataclass(frozen=True)
class Outcome:
    fit: SpadesMixture
    table: Table
    verdicts: pd.DataFrame  # the columns of labels.csv, for the used rows
    outliers: np.ndarray  # for the same rows
    saved: bool  # whether the mixture was loaded instead of fitted
    updated: bool  # whether it then took in the table
    composition: Composition | None  # of the table's groups, or of a whole table that a saved mixture labels
    bootstrap: Bootstrap | None
    runs: int
    classifier: SpadesClassifier | None  # whose mixture the fit is
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        fit: SpadesMixture,
        table: Table,
        saved: bool,
        updated: bool,
        runs: int,
        classifier: SpadesClassifier | None,
    ) -> "Outcome":
        composition = bootstrap = None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "X does not have valid feature names")  # a memory map has none
            if saved or table.groups is not None:
                composition = fit.composition(
                    table.named, table.weights, groups=table.groups, n_samples=table.n_samples
                )
            if runs:
                bootstrap = fit.bootstrap(table.named, runs, sample_weight=table.weights, n_samples=table.n_samples)
            verdicts, outliers = _judge(fit, table)
            if classifier:
                shares = classifier.predict_proba(table.named)
                verdicts["class"], verdicts["class_probability"] = classifier.classes_[shares.argmax(1)], shares.max(1)
        return cls(fit, table, verdicts, outliers, saved, updated, composition, bootstrap, runs, classifier)


def _judge(fit: SpadesMixture, table: Table) -> tuple[pd.DataFrame, np.ndarray]:
    """Score the used rows, once for all that the command says of them."""
    model, parts, outliers = model_of(fit), [], []
    for rows, _ in Batches(table.values, gaps=True):
        parts.append(model.verdicts(rows))
        outliers.append(model.is_below_the_background(rows, parts[-1].log_density))
    columns = {name: torch.cat(part).numpy() for name, part in zip(parts[0]._fields, zip(*parts))}
    return pd.DataFrame(columns, copy=False), torch.cat(outliers).numpy()
