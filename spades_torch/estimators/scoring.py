"""What a fitted mixture says of rows."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from ..columns.warp import Warp
from ..data.arrays import (
    as_device,
    as_seed,
    as_weights,
    check_choice,
    check_count,
    to_numpy,
)
from ..data.batches import Batches, is_stream
from ..data.frames import as_frame, column_names, like_frame
from ..data.tally import Tally
from ..inference.composition import Composition, compose
from ..mixture.imputation import impute
from ..mixture.model import Model


class Scoring(DensityMixin, BaseEstimator):
    _model: Model
    device: str | torch.device | None
    random_state: Any
    missing: str

    def predict(self, X: Any) -> ndarray:
        """Each row's likeliest component, argmax_k w_k N(x; μ_k, Σ_k), (n,), for rows X, (n, d)."""
        return self._map(X, lambda rows: self._model.labels(rows))

    def predict_proba(self, X: Any) -> ndarray:
        """The responsibilities w_k N(x; μ_k, Σ_k) / p(x), (n, K), for rows X, (n, d)."""
        return self._map(X, lambda rows: self._model.probabilities(rows))

    def predict_cluster(self, X: Any) -> ndarray:
        """Each row's cluster, (n,): the largest of `predict_cluster_proba`."""
        return self._map(X, lambda rows: self._model.cluster_labels(rows))

    def predict_cluster_proba(self, X: Any) -> ndarray:
        """Each cluster's probability for each row. Column c is cluster c; it is 0 if an update retired that number."""
        return self._map(X, lambda rows: self._model.cluster_probabilities(rows))

    def score_samples(self, X: Any) -> ndarray:
        """Each row's log-density, log p(x), (n,), in the user's units.

        For a row with missing values it is the marginal density of the observed ones.
        """
        return self._map(X, lambda rows: self._model.log_density(rows))

    def is_outlier(self, X: Any) -> ndarray:
        """Whether each row's density is so low that the fit would ignore it, (n,)."""
        return self._map(X, lambda rows: self._model.is_outlier(rows))

    def typicality(self, X: Any) -> ndarray:
        """A p-value for each row, (n,): the share of ordinary rows whose density is lower. 0.001 is strange."""
        return self._map(X, lambda rows: self._model.typicality(rows))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean of `score_samples`, weighted by `sample_weight`, (n,). `y` is ignored."""
        scores = torch.from_numpy(self.score_samples(X))
        weights = as_weights(sample_weight, scores)
        Tally.of(weights).check()
        return float(scores @ weights / weights.sum())

    def bic(self, X: Any) -> float:
        """−2 Σ log p(x) + m log n, for the n rows of X and the fit's m parameters. Lower is better."""
        scores = self.score_samples(X)
        return self._model.criterion(float(scores.sum()), len(scores), "bic")

    def aic(self, X: Any) -> float:
        """−2 Σ log p(x) + 2 m, for the rows of X and the fit's m parameters. Lower is better."""
        scores = self.score_samples(X)
        return self._model.criterion(float(scores.sum()), len(scores), "aic")

    def sample(self, n_samples: int = 1, random_state: Any = None) -> tuple[ndarray, ndarray]:
        """Rows, (n_samples, d), and their components, (n_samples,).

        Without a `random_state`, the estimator's is used, so that an integer there repeats the draw as in scikit-learn.
        """
        rng = np.random.default_rng(as_seed(self.random_state if random_state is None else random_state))
        return self._fitted.sample(check_count("n_samples", n_samples), rng)

    def impute(self, X: Any, *, draw: bool = False) -> Any:
        """X, (n, d), with each missing value replaced. A data frame stays one.

        Args:
            draw: take a draw from p(missing | observed), which keeps the spread, in place of its mean.
        """
        rng = np.random.default_rng(as_seed(self.random_state)) if draw else None
        filled = self._map(X, lambda rows: impute(self._model, rows, rng))
        return like_frame(filled, X)

    def composition(
        self,
        X: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        level: str = "cluster",
        n_samples: float | None = None,
    ) -> Composition:
        """Which clusters a new sample holds, in what shares, and how much of it comes from none of them.

        Args:
            X, sample_weight, n_samples: whatever `fit` takes.
            groups: each row's sample, (n,), such as a patient or a day, to get a composition for each from one pass.
            level: `cluster` or `component`.

        Returns:
            An object with `shares` and their standard `errors`, each (clusters,), `unexplained`, `n` and `to_frame()`.
            With `groups`, each array has one more axis in front.
        """
        check_choice("level", level, ("cluster", "component"))
        return compose(self._fitted, self._batches(X, sample_weight, groups is not None), level, groups, n_samples)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    @property
    def _fitted(self) -> Model:
        check_is_fitted(self)
        return self._model

    @property
    def _names(self) -> list[str] | None:
        return self.feature_names_in_.tolist() if hasattr(self, "feature_names_in_") else None

    def _batches(self, X: Any, sample_weight: Any = None, ordered: bool = True) -> "_Checked":
        """The batches of X, after scikit-learn's checks of names and width."""
        check_is_fitted(self)
        if not (is_stream(X) or isinstance(X, str | os.PathLike)):
            X = two_dimensional(X)
            self._check_columns(X)
        batches = Batches(
            X,
            sample_weight,
            as_device(self.device),
            dim=self.n_features_in_,
            gaps=self.missing != "raise",
            ordered=ordered,
        )
        return _Checked(batches, self._model.warp, self._names)

    def _check_columns(self, X: Any) -> None:
        """scikit-learn does not see the names of every kind of table."""
        given, fitted = column_names(X), self._names
        if given is None or given != fitted:
            validate_data(self, X, reset=False, skip_check_array=True)
        if given and fitted and given != fitted:
            raise ValueError(f"The feature names should match those of the fit, in their order: {fitted}, not {given}.")

    def _map(self, X: Any, function: Callable[[Tensor], Tensor]) -> ndarray:
        parts = [to_numpy(function(rows)) for rows, _ in self._batches(X)]
        if not parts:
            Tally().check()
        return np.concatenate(parts)


@dataclass(frozen=True)
class _Checked:
    """Batches whose values lie within the bounds of a warp."""

    batches: Batches
    warp: Warp
    names: list[str] | None

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        for rows, weights in self.batches:
            self.warp.check(rows, self.names)
            yield rows, weights


def two_dimensional(X: Any) -> Any:
    X = as_frame(X)
    if not hasattr(X, "shape"):
        X = np.asarray(X)
    if len(X.shape) < 2:
        raise ValueError(
            f"Expected a 2D array of rows by columns, but X has shape {tuple(X.shape)}. "
            "Reshape your data with X.reshape(-1, 1) if they are one column."
        )
    return X
