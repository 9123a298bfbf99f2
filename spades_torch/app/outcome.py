"""All that one run of the command found."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from ..data.batches import Batches
from ..estimators.classifier import SpadesClassifier
from ..estimators.mixture import SpadesMixture, model_of
from ..tables.table import Table

_VERDICTS = "component", "cluster", "probability", "log_density", "cluster_probability", "typicality"


@dataclass
class Outcome:
    fit: SpadesMixture
    table: Table
    saved: bool  # whether the mixture was loaded instead of fitted
    updated: bool  # whether it then took in the table
    runs: int  # of the bootstrap
    classifier: SpadesClassifier | None  # whose mixture the fit is

    def __post_init__(self) -> None:
        fit, table, rows = self.fit, self.table, self.table.named
        self.notes: list[str] = []
        self.composition = self.bootstrap = None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "X does not have valid feature names")  # a memory map has none
            if self.saved or table.groups is not None:
                self.composition = fit.composition(rows, table.weights, groups=table.groups, n_samples=table.n_samples)
            if self.runs:
                self.bootstrap = fit.bootstrap(rows, self.runs, sample_weight=table.weights, n_samples=table.n_samples)
            self.verdicts, self.outliers = _judge(fit, table)
            if self.classifier:
                shares = self.classifier.predict_proba(rows)
                self.verdicts["class"] = self.classifier.classes_[shares.argmax(1)]
                self.verdicts["class_probability"] = shares.max(1)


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
