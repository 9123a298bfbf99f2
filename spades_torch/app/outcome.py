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

_VERDICTS = "component", "cluster", "probability", "log_density", "cluster_probability", "typicality"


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
    """The columns of `labels.csv` for the used rows, and which of them are outliers."""
    model, parts = model_of(fit), []
    for rows, _ in Batches(table.values, gaps=True):
        share, component = model.probabilities(rows).max(1)
        chance, cluster = model.cluster_probabilities(rows).max(1)
        density, typicality = model.log_density(rows), model.typicality(rows)
        parts.append((component, cluster, share, density, chance, typicality, model.is_outlier(rows)))
    *columns, outliers = (torch.cat(part).numpy() for part in zip(*parts))
    return pd.DataFrame(dict(zip(_VERDICTS, columns)), copy=False), outliers
