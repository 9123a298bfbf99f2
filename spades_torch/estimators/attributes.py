"""The attributes of a fitted mixture that are made on demand."""

from typing import TYPE_CHECKING

import numpy as np
from numpy import ndarray

from .scoring import Scoring

if TYPE_CHECKING:
    import pandas as pd


class Attributes(Scoring):
    @property
    def covariances_(self) -> ndarray:
        """Σ_k, always as matrices, (K, d, d)."""
        return np.array(self._fitted.mixture.matrices)  # a diagonal fit holds no d × d matrix

    @property
    def candidates_(self) -> "pd.DataFrame":
        """A data frame of each K and structure that was scored, best first."""
        import pandas as pd

        return pd.DataFrame(self._fitted.candidates, columns=["n_components", "covariance_type", "score"])

    @property
    def cluster_tree_(self) -> "pd.DataFrame":
        """A data frame with a row for each join of two clusters that would follow, nearest first."""
        import pandas as pd

        tree, numbers = self._fitted.tree, self._fitted.lineage.numbers
        rows = [
            (tree.n_clusters - i, *(tuple(numbers[c] for c in side) for side in sides), *join[2:], join.probability)
            for i, (*sides, join) in enumerate(tree.above_the_cut(), 1)
        ]
        return pd.DataFrame(rows, columns=["n_clusters", "left", "right", "depth", "clarity", "probability"])

    @property
    def lineage_(self) -> "pd.DataFrame":
        """A data frame with a row for each time that an update gave out or retired a cluster's number."""
        import pandas as pd

        return pd.DataFrame(self._fitted.lineage.events).astype({"relative": "Int64"})

    @property
    def thresholds_(self) -> ndarray:
        """For a fit of one column: the cuts between its clusters, ascending."""
        model = self._fitted
        if model.mixture.dim > 1:
            raise AttributeError(f"thresholds_ are for a fit of one column, and this one has {model.mixture.dim}.")
        return model.thresholds()
