"""`SpadesClassifier`: components for each class, which all share one matrix."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from ..classes.calibration import Calibration, terms_of
from ..classes.fitting import fit_classes
from ..compiled.blas import one_blas_thread
from ..data.arrays import as_device, as_weights, full_precision, to_numpy
from ..data.batches import Batches, as_table, is_stream
from ..data.frames import fitted_names
from ..data.progress import progress
from ..em.rows import Rows
from ..em.structures import BLENDED
from ..notices import warn
from .arguments import CommonArguments
from .mixture import SpadesMixture, model_of, save
from .remarks import remarks_on_the_rows
from .scoring import two_dimensional


@dataclass(eq=False, repr=False)
class SpadesClassifier(CommonArguments, ClassifierMixin, BaseEstimator):
    """A classifier by Gaussian mixtures, which also learns from unlabelled rows.

    It chooses each class's number of components. Their covariances are `blended`, with one matrix for all classes.

    Args:
        unlabelled: a value in y that marks a row without a label, such as −1. None and NaN always do.
        criterion, device, random_state, verbose, sample_size, missing, warp: as in `SpadesMixture`.

    Attributes:
        classes_: the classes, sorted, (C,).
        mixture_: the fitted `SpadesMixture`. Its first C clusters are the classes. Any others are groups of unlabelled
            rows that no label reached.
        cluster_classes_: for each of its clusters, the place in `classes_` of the class that its rows get.
    """

    unlabelled: Any = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, n_samples: float | None = None) -> "SpadesClassifier":
        """Fit each class's components, and calibrate the probabilities on rows that refits leave out.

        Args:
            X: an (n, d) table, or the path of a `.npy` file.
            y: the labels, (n,), as numbers or text. None, NaN and `unlabelled` mark a row that has none.
            sample_weight, n_samples: as in `SpadesMixture.fit`.
        """
        if is_stream(X):
            raise ValueError("A loader's rows cannot be matched with y. Give a table, or the path of a .npy file.")
        names, X = fitted_names(X), as_table(X if isinstance(X, str | os.PathLike) else two_dimensional(X))
        shared = {name: value for name, value in self.get_params().items() if name != "unlabelled"}
        mixture = SpadesMixture(**shared, covariance_type=BLENDED, censoring=False)
        settings = mixture._settings(n_samples)
        batches = Batches(X, sample_weight, as_device(self.device), gaps=self.missing != "raise")
        classes, labels = _numbered(y, self.unlabelled, to_numpy(as_weights(sample_weight, torch.empty(X.shape[0]))))
        with progress(self.verbose) as report, full_precision(), one_blas_thread():
            found = fit_classes(batches, labels, settings, names, report)
        for remark in remarks_on_the_rows(found.model, found.evidence, names):
            warn(*remark)
        self._left_out = found.left_out
        return self._adopt(mixture._adopt(found.model, names), classes, found.owners, found.calibration)

    def predict(self, X: Any) -> ndarray:
        """Each row's likeliest class, (n,)."""
        likeliest = self.predict_log_proba(X).argmax(1)
        return self.classes_[likeliest]

    def predict_proba(self, X: Any) -> ndarray:
        """Each class's probability for each row, (n, C): the sum over its components of

            softmax_k(a log w_k + b log N(μ_k; μ_k, Σ_k) − c ν log(1 + δ_k / ν)),

        where δ_k is the squared Mahalanobis distance, and a, b, c and ν are calibrated.
        """
        return np.exp(self.predict_log_proba(X))

    def predict_log_proba(self, X: Any) -> ndarray:
        """The logarithms of `predict_proba`, (n, C)."""
        check_is_fitted(self)
        model = model_of(self.mixture_)

        def log_shares(rows: torch.Tensor) -> torch.Tensor:
            terms, owners = terms_of(model.mixture, Rows.of(rows)), self.cluster_classes_[model.clusters]
            return self._calibration.log_shares(terms, owners, len(self.classes_)).T

        return self.mixture_._map(X, lambda rows: model.by_blocks(rows, log_shares))

    def typicality(self, X: Any) -> ndarray:
        """For each row, the share of the classes' rows that are less typical, (n,). It is small in no known class."""
        check_is_fitted(self)
        return self.mixture_.typicality(X)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON, atomically. It holds no rows, and `spades_torch.load` reads it back exactly."""
        check_is_fitted(self)
        save(self.mixture_, path, False, classifier=exported(self))

    def _adopt(self, mixture: SpadesMixture, classes: ndarray, owners: ndarray, calibration: Calibration) -> Any:
        self.mixture_, self.classes_, self.cluster_classes_, self._calibration = mixture, classes, owners, calibration
        return mixture._lend_columns(self)


def _numbered(y: Any, unlabelled: Any, weights: ndarray) -> tuple[ndarray, ndarray]:
    """The classes, and each row's place among them, or −1."""
    import pandas as pd

    if y is None:
        raise ValueError("SpadesClassifier requires y to be passed, but the target y is None.")
    y = to_numpy(y) if isinstance(y, torch.Tensor) else np.array(y, object) if isinstance(y, list | tuple) else y
    given = pd.Series(column_or_1d(y.astype(object) if hasattr(y, "isna") else y, warn=True))
    if len(given) != len(weights):
        raise ValueError(f"y has {len(given)} labels, but X has {len(weights)} rows.")
    known = (given.notna() & ~given.isin([unlabelled]) & (weights > 0)).to_numpy()
    if not known.any():
        raise ValueError("There is no labelled row whose weight is above zero, so there is no class to learn.")
    values, labels = given[known].infer_objects().to_numpy(), np.full(len(given), -1)
    check_classification_targets(values)
    classes, labels[known] = np.unique(values, return_inverse=True)
    return classes, labels


def exported(fit: SpadesClassifier) -> dict[str, Any]:
    """What a saved file holds beside the mixture."""
    classes, unlabelled = fit.classes_, np.asarray(fit.unlabelled).item()
    known = {"classes": classes.tolist(), "dtype": classes.dtype.str, "owners": fit.cluster_classes_.tolist()}
    return known | {"calibration": fit._calibration, "unlabelled": unlabelled if unlabelled == unlabelled else None}


def restored(
    mixture: SpadesMixture, classes: list, dtype: str, owners: list[int], calibration: list[float], unlabelled: Any
) -> SpadesClassifier:
    if len(owners) != mixture.n_clusters_ or set(owners) != set(range(len(classes))):
        raise ValueError("its classes and clusters disagree")
    fit = SpadesClassifier(unlabelled)
    fit.set_params(**{name: value for name, value in mixture.get_params().items() if name in fit.get_params()})
    return fit._adopt(mixture, np.array(classes, dtype), np.array(owners), Calibration(*map(float, calibration)))


def left_out(fit: SpadesClassifier) -> dict[int, ndarray]:
    """By a fitted row's hash, its classes' probabilities under a refit without it. A loaded fit has none."""
    return getattr(fit, "_left_out", {})
