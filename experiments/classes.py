"""The classifier on real tables: with all labels, with three a class, and on classes that it has not seen."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors
from sklearn.preprocessing import StandardScaler
from sklearn.semi_supervised import LabelSpreading
from sklearn.svm import SVC
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from spades_torch import SpadesClassifier, SpadesMixture

from . import messy
from .labelled import real_tables
from .mixtures import Case
from .result import Result, panels, text

PEERS: dict[str, Callable[[], Any]] = {
    "svm": lambda: SVC(C=10),
    "logistic": lambda: LogisticRegression(max_iter=1000),
    "lda": lambda: LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto"),
    "forest": lambda: RandomForestClassifier(random_state=0),
    "neighbours": KNeighborsClassifier,
}
_FEW_LABELS = 3


def run(folder: str | None, suites: list[str], rows: int, seed: int) -> Result:
    """Without a folder, one generated table stands in."""
    sets = list(real_tables(folder, suites)) or [("generated", messy.case("skewed", 5, 4, rows, seed))]
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        table = pd.DataFrame(
            [
                {"suite": suite, "data": data.name, "task": task, "method": method, "value": value}
                for suite, data in tqdm(sets, unit="set")
                for task, method, value in scores(data, rows, seed)
            ]
        )
    accuracy = table[table.task == "accuracy"].pivot(index="data", columns="method", values="value")
    figure, (ax,) = panels(1, 7, 1 + 0.2 * len(accuracy))
    (accuracy.ours - accuracy.svm).sort_values().plot.barh(ax=ax, xlabel="held-out accuracy, ours less the SVM's")
    means = table.pivot_table("value", ["task", "method"], "suite", margins=True)
    return Result(table, figure, f"{text(accuracy)}\n\n{text(means)}")


def split(data: Case, rows: int, rng: np.random.Generator) -> tuple[ndarray, ndarray, ndarray, ndarray]:
    """Two thirds of the labelled rows, standardised, and those of the rest whose classes they have."""
    order = rng.permutation(np.flatnonzero(data.labels >= 0))[:rows]
    seen, rest = np.split(order, [2 * len(order) // 3])
    rest = rest[np.isin(data.labels[rest], data.labels[seen])]
    X = StandardScaler().fit(data.X[seen]).transform(data.X)
    return X[seen], data.labels[seen], X[rest], data.labels[rest]


def few_labels(y: ndarray) -> ndarray:
    """−1 for all but the first rows of each class."""
    return np.where(pd.Series(y).groupby(y).cumcount() < _FEW_LABELS, y, -1)


def scores(data: Case, rows: int, seed: int, peers: bool = True) -> Iterator[tuple[str, str, float]]:
    X, y, fresh, truth = split(data, rows, rng := np.random.default_rng(seed))
    for name, make in {"ours": SpadesClassifier, **(PEERS if peers else {})}.items():
        started, fit = time.perf_counter(), make().fit(X, y)
        yield "seconds", name, time.perf_counter() - started
        yield "accuracy", name, fit.score(fresh, truth)
        if hasattr(fit, "predict_proba"):
            yield "log loss", name, log_loss(truth, fit.predict_proba(fresh), labels=fit.classes_)

    few = few_labels(y)
    yield "few labels", "ours", SpadesClassifier(unlabelled=-1).fit(X, few).score(fresh, truth)
    if peers:
        yield "few labels", "logistic", PEERS["logistic"]().fit(X[few >= 0], y[few >= 0]).score(fresh, truth)
        yield (
            "few labels",
            "spreading",
            LabelSpreading("knn", n_neighbors=12, alpha=0.8).fit(X, few).score(fresh, truth),
        )
        started, _ = time.perf_counter(), SpadesMixture().fit(X)
        yield "seconds", "without labels", time.perf_counter() - started

    classes = rng.permutation(np.unique(truth))
    if len(classes) > 2:
        known, strange = ~np.isin(y, hidden := classes[: len(classes) // 3]), np.isin(truth, hidden)
        for name, strangeness in _strangeness(X[known], y[known], fresh, peers):
            yield "unseen classes", name, roc_auc_score(strange, strangeness)


def _strangeness(X: ndarray, y: ndarray, fresh: ndarray, peers: bool) -> Iterator[tuple[str, ndarray]]:
    yield "ours", -SpadesClassifier().fit(X, y).typicality(fresh)
    if peers:
        lda = PEERS["lda"]().fit(X, y)
        precision = np.linalg.pinv(lda.covariance_, hermitian=True)
        yield "mahalanobis", np.min([(((fresh - m) @ precision) * (fresh - m)).sum(1) for m in lda.means_], 0)
        yield "neighbours", NearestNeighbors().fit(X).kneighbors(fresh)[0].mean(1)
