"""`SpadesClustering`, for code that expects a scikit-learn clusterer."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from typing import Any

from numpy import ndarray
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .arguments import Arguments
from .mixture import SpadesMixture, model_of


@dataclass(eq=False, repr=False)
class SpadesClustering(Arguments, ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    """A `SpadesMixture` whose labels are its clusters, not its components. It takes the same arguments.

    Attributes:
        labels_: the cluster of each row of the last `fit` or `partial_fit`.
        n_clusters_: their number.
        mixture_: the fitted `SpadesMixture`, for all else.
    """

    n_clusters: Any = None

    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, n_samples: float | None = None
    ) -> "SpadesClustering":
        """As `SpadesMixture.fit`. The rows are read once more, to label them."""
        return self._adopt(SpadesMixture(**self.get_params()).fit(X, None, sample_weight, n_samples=n_samples), X)

    def partial_fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        freeze: bool = False,
        decay: float = 1.0,
        n_samples: float | None = None,
    ) -> "SpadesClustering":
        """As `SpadesMixture.partial_fit`."""
        mixture = copy(vars(self).get("mixture_", SpadesMixture())).set_params(**self.get_params())
        return self._adopt(
            mixture.partial_fit(X, None, sample_weight, freeze=freeze, decay=decay, n_samples=n_samples), X
        )

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log-density."""
        check_is_fitted(self)
        return self.mixture_.score(X, sample_weight=sample_weight)

    def predict(self, X: Any) -> ndarray:
        """Each row's cluster, (n,)."""
        check_is_fitted(self)
        return self.mixture_.predict_cluster(X)

    def transform(self, X: Any) -> ndarray:
        """Each cluster's probability for each row, as `SpadesMixture.predict_cluster_proba` gives it."""
        check_is_fitted(self)
        return self.mixture_.predict_cluster_proba(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64"]
        return tags

    def _adopt(self, mixture: SpadesMixture, X: Any) -> "SpadesClustering":
        if isinstance(X, Iterator):
            raise ValueError("The rows must be read once more for labels_, and these cannot. Use SpadesMixture.")
        self.labels_, self.mixture_ = mixture.predict_cluster(X), mixture
        self.n_clusters_, self._n_features_out = mixture.n_clusters_, model_of(mixture).lineage.issued
        return mixture._lend_columns(self)
