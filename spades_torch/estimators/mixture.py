"""`SpadesMixture`, the scikit-learn estimator."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from ..clusters.tree import Tree
from ..columns.wishes import as_wishes
from ..data.arrays import as_device, as_rows, as_seed, check_count, to_numpy
from ..data.batches import Batches, as_table, is_stream
from ..data.files import replacing
from ..data.frames import column_places, fitted_names
from ..data.passes import run
from ..data.progress import ignore, progress
from ..data.sampling import Sample
from ..evidence.counting import check_sample_size
from ..fitting.plan import MixturePlan
from ..fitting.settings import Settings
from ..fitting.state import Findings
from ..inference.bootstrap import Bootstrap, resample
from ..mixture import algebra, storage
from ..mixture.given import given_mixture
from ..mixture.model import Model, background_of
from ..notices import warn
from ..updating.reservoir import Reservoir
from ..updating.rows_file import rows_path, write_rows
from ..updating.stand_ins import with_stand_ins
from ..updating.update import begun, updated
from .arguments import Arguments
from .attributes import Attributes
from .hand_overs import HandOvers
from .remarks import remarks, remarks_on_an_update
from .scoring import two_dimensional


@dataclass(eq=False, repr=False)
class SpadesMixture(Arguments, Attributes, HandOvers):
    """A Gaussian mixture, p(x) = Σ_k w_k N(x; μ_k, Σ_k), that finds its own K and covariance structure.

    Args:
        n_components: fixes K. By default the criterion chooses it.
        max_components: an upper limit on K, with a warning if it binds. There is none by default.
        n_clusters: fixes the number of clusters, or as `(least, most)` bounds it. Either may be None. K is raised to
            the least if need be.
        min_cluster_size: in rows, or a share if below 1. A smaller group's rows go to the clusters around it.
        covariance_type: `auto`, `full`, `blended`, `tied`, `diag`, `spherical`, `tied_spherical` or `low_rank`.
            Spherical means round in the user's units.
        criterion: `bic`; `aic`, which keeps more components; or `icl`, which keeps fewer where they overlap.
        missing: `marginalize` fits and scores each row by its observed columns; `raise` refuses NaN.
        censoring: `auto` takes values that pile up at a column's limit as censored, unless that would spoil the
            density. With False they are ordinary values.
        warp: `auto`, or for each of some columns `log`, `asinh`, `degrees`, `radians` or its bounds, `(low, high)`.
            The components are then Gaussian on the warped scale; rows and densities stay in the user's units.
        sample_size: the distinct rows that the search holds. Larger data are searched on a sample of one to four
            times this size, then fitted by EM passes over all rows.
        device: where the passes over rows run. By default, where the data are.
        random_state: seeds the search and `sample`. None draws from NumPy's global state.
        verbose: show progress on standard error.

    Attributes:
        n_components_, weights_, means_: K, (K,) and (K, d), sorted by mean.
        covariance_type_: the structure that was chosen.
        n_clusters_, clusters_: the number of groups that the components form, and each component's, (K,).
        warp_: the warp of each column that has one, by name or place. `means_` and `covariances_` are on its scale.
        n_outliers_: the rows that were too far from all others to take part. `is_outlier` finds them.
        converged_, n_iter_: whether EM converged, and one more than its passes over data too large to search whole.
        n_features_in_, feature_names_in_: d, and the columns' names if they have any.
    """

    n_components: int | None = None

    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, n_samples: float | None = None
    ) -> "SpadesMixture":
        """Choose K and the structure, fit the components, and group them into clusters.

        Args:
            X: an (n, d) array, tensor, sparse matrix or data frame, the path of a `.npy` file, a data set or a loader.
            y: ignored.
            sample_weight: (n,). Whole numbers count as repeated rows. Other weights are relative, and stand for
                (Σ w)² / Σ w² rows.
            n_samples: the number of independent observations that the rows and their weights stand for. By default it
                allows for weights, copied rows and serial dependence.
        """
        self._run(X, sample_weight, n_samples, lambda _: None)
        return self

    def _run(self, X: Any, sample_weight: Any, n_samples: float | None, on_sample: Callable[[Sample], None]) -> None:
        names = fitted_names(X)
        if not (is_stream(X) or isinstance(X, str | os.PathLike)):
            X = as_table(two_dimensional(X))
        with progress(self.verbose) as report:
            plan = self._plan(names, report, n_samples)
            plan.on_sample = on_sample
            run(plan, Batches(X, sample_weight, as_device(self.device), gaps=plan.takes_gaps))

    def partial_fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        freeze: bool = False,
        decay: float = 1.0,
        n_samples: float | None = None,
    ) -> "SpadesMixture":
        """Take in new rows. A bounded sample of all rows is kept in memory, and fitted again when that is needed.

        The first call is a `fit`. Later, clusters keep their numbers as far as they keep their rows, and `lineage_`
        tells which were born, split or merged.

        Args:
            X, sample_weight, n_samples: the new rows, as `fit` takes them.
            freeze: keep the present means, covariances and clusters. New groups are still added.
            decay: multiplies the weight of all earlier rows.
        """
        if not (isinstance(decay, Real) and 0 < float(decay) <= 1):
            raise ValueError(f"decay must be above 0 and at most 1, not {decay!r}.")
        if not self.__sklearn_is_fitted__():
            last: deque[Sample] = deque(maxlen=1)
            self._run(X, sample_weight, n_samples, last.append)
            self._kept: Reservoir | None = begun(self._model, last[0], self._settings(n_samples))
            return self
        batches, settings = self._batches(X, sample_weight, False), self._settings(n_samples)
        changed = [name for name, value in self._shaping().items() if value != self._shaped_by[name]]
        if changed and (freeze or "warp" in changed):
            raise ValueError(
                f"{changed[-1]} has changed since the last fit, which this update cannot follow. Call fit."
            )
        with progress(self.verbose) as report:
            model, kept = updated(self._model, self._kept, batches, settings, freeze, bool(changed), decay, report)
        for remark in remarks_on_an_update(self._model, model, self._names):
            warn(*remark)
        return self._adopt(model, self._names, kept)

    @classmethod
    def from_components(cls, weights: Any, means: Any, covariances: Any, n_samples: float = 1000) -> "SpadesMixture":
        """A fitted mixture with these components, in this order.

        Args:
            weights: (K,), with any sum.
            means: (K, d). A data frame names the columns.
            covariances: (K, d, d), (d, d), (K, d) or (K,), as in scikit-learn.
            n_samples: the rows that it counts for, against new rows and in the rule for clusters.
        """
        check_sample_size(n_samples or 0)
        model = Model.from_components(given_mixture(weights, means, covariances), float(n_samples))
        return cls()._adopt(replace(model, outlier_level=background_of(model.mixture, model.n)), fitted_names(means))

    def fit_predict(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, n_samples: float | None = None
    ) -> ndarray:
        """`fit`, and then each row's likeliest component, (n,)."""
        return self.fit(X, sample_weight=sample_weight, n_samples=n_samples).predict(X)

    def with_clusters(self, n_clusters: Any) -> "SpadesMixture":
        """A fitted copy with the same components, grouped into this many clusters, or within `(least, most)`.

        With None, the rule groups them afresh. Another grouping is numbered from 0, and begins a new `lineage_`.
        """
        model = self._fitted
        if n_clusters is None:
            regrouped = model.regrouped(self._settings().least_share(model.n * model.copies))
            return self._copy_with(regrouped)._fitted_as(n_clusters=None)
        count = Settings(n_clusters=n_clusters).clusters_for(Tree.of(model.tree.joins).n_clusters)
        if count > len(model.mixture):
            raise ValueError(
                f"{len(model.mixture)} components cannot make {count} clusters. "
                f"SpadesMixture(n_clusters={n_clusters}) fits as many as it needs."
            )
        return self._copy_with(model.with_clusters(count))._fitted_as(n_clusters=n_clusters)

    def _copy_with(self, model: Model) -> "SpadesMixture":
        return SpadesMixture(**self.get_params())._adopt(model, self._names, self._kept)

    def per_cluster(self) -> "SpadesMixture":
        """A fitted mixture with the weight, mean and covariance of each cluster, in the order of their numbers."""
        model = algebra.per_cluster(self._fitted)
        fixed = {"n_components": len(model.mixture), "n_clusters": len(model.mixture)}
        return from_model(model, self._names, self)._fitted_as(**fixed, covariance_type=model.structure)

    def marginal(self, columns: Iterable[str | int] | str | int) -> "SpadesMixture":
        """The fitted mixture of these columns, by name or place. Components and clusters keep their numbers."""
        kept = column_places(columns, self._fitted.mixture.dim, self._names)
        return self._of_columns(algebra.marginal(self._fitted, kept), kept)

    def condition(self, values: Mapping[Any, float]) -> "SpadesMixture":
        """The fitted mixture of the other columns, p(others | values), for values given by name or place."""
        model, values = self._fitted, dict(values)
        row = np.full(model.mixture.dim, np.nan)
        row[column_places(values, len(row), self._names)] = to_numpy(as_rows([list(values.values())]))[0]
        if not np.isnan(row).any():
            raise ValueError("Every column is given, so none is left to make a mixture of.")
        model.warp.check(torch.from_numpy(row)[None], self._names)
        return self._of_columns(algebra.condition(model, row), np.flatnonzero(np.isnan(row)))

    def _of_columns(self, model: Model, kept: ndarray) -> "SpadesMixture":
        derived = from_model(model, self._names and [self._names[j] for j in kept], self)
        return derived._fitted_as(warp=derived.warp_ or None)

    def bootstrap(
        self, X: Any, runs: int = 100, *, sample_weight: Any = None, n_samples: float | None = None
    ) -> Bootstrap:
        """How much of this fit would come back in other samples. Give the data as they were given to `fit`.

        Returns:
            An object with `n_components` and `n_clusters`, the share of the runs for each number; 95% intervals for
            `weights`, (K, 2), and `means`, (K, d, 2); and each cluster's `stability`, a mean Jaccard index.
        """
        batches, runs = self._batches(X, sample_weight, False), check_count("runs", runs, least=2)
        with progress(self.verbose or sys.stderr.isatty()) as report:
            return resample(self._fitted, self._settings(n_samples), batches, runs, report)

    def save(self, path: str | os.PathLike[str], keep_rows: bool = False) -> None:
        """Write the fit as JSON, atomically. It holds no rows, and `spades_torch.load` reads it back exactly.

        Args:
            keep_rows: also write the sample that `partial_fit` keeps, so that later updates go on from the rows
                themselves. For `m.json`, that file is `m.rows.npz`. Otherwise an earlier file of that name is removed.
        """
        save(self, path, keep_rows)

    def _shaping(self) -> dict[str, str]:
        """The arguments that only a search can apply, in a form that can be compared."""
        names = "n_components", "max_components", "n_clusters", "covariance_type", "warp"
        return {name: repr(getattr(self, name)) for name in names}

    def _fitted_as(self, **arguments: Any) -> "SpadesMixture":
        """With arguments that describe the present fit."""
        self._shaped_by: dict[str, str] = self.set_params(**arguments)._shaping()
        return self

    def _settings(self, n_samples: float | None = None) -> Settings:
        given: Any = self.get_params() | {"seed": as_seed(self.random_state), "warp": as_wishes(self.warp)}
        return Settings(n_samples=n_samples, **{name: given[name] for name in given if hasattr(Settings, name)})

    def _plan(
        self, names: list[str] | None = None, report: Callable[[str], None] = ignore, n_samples: float | None = None
    ) -> MixturePlan:
        settings = self._settings(n_samples)

        def deliver(model: Model, found: Findings) -> None:
            self._adopt(model, names)
            for remark in remarks(model, found, settings, names):
                warn(*remark)

        return MixturePlan(settings, names, deliver, report)

    def _adopt(self, model: Model, names: list[str] | None, kept: Reservoir | None = None) -> "SpadesMixture":
        self._kept = kept
        self._model, mixture = model, model.mixture
        self.n_components_, self.n_features_in_ = mixture.means.shape
        self.weights_, self.means_ = mixture.weights.copy(), mixture.means.copy()
        self.covariance_type_, self.clusters_ = model.structure, model.numbers[model.clusters]
        self.n_clusters_ = model.tree.n_clusters
        self.warp_ = {names[j] if names else j: bend.description for j, bend in model.warp.bends.items()}
        self.n_outliers_, self.converged_, self.n_iter_ = model.n_outliers, model.converged, model.n_iter
        return _with_names(self._fitted_as(), names)

    def _lend_columns(self, other: Any) -> Any:
        """Give an estimator that wraps this one its number of columns and their names."""
        other.n_features_in_ = self.n_features_in_
        return _with_names(other, self._names)


def _with_names(estimator: Any, names: list[str] | None) -> Any:
    vars(estimator).pop("feature_names_in_", None)
    if names is not None:
        estimator.feature_names_in_ = np.array(names, dtype=object)
    return estimator


def model_of(fit: Any) -> Model:
    """The fitted result, for the layers above this one. With `from_model`, it is their only way past the public API."""
    return getattr(fit, "mixture_", fit)._fitted


def from_model(model: Model, names: list[str] | None = None, like: SpadesMixture | None = None) -> SpadesMixture:
    """A fitted estimator, with the arguments of `like`."""
    return SpadesMixture(**(like.get_params() if like else {}))._adopt(model, names)


def renamed(fit: SpadesMixture, names: list[str]) -> SpadesMixture:
    """The fit itself, with these names for its columns."""
    return fit._adopt(fit._fitted, names, fit._kept)


def keeps_rows(fit: SpadesMixture) -> bool:
    return fit._kept is not None


def writers_of(fit: SpadesMixture, path: Path, keep_rows: bool, **more: Any) -> dict[Path, Callable[[Path], None]]:
    """The files of a saved fit, each with the function that writes it to a given place."""
    model, kept = fit._fitted, fit._kept
    if keep_rows and kept is None:
        raise ValueError(
            "keep_rows=True needs the sample that partial_fit keeps. Begin with partial_fit, not with fit."
        )
    saved = with_stand_ins(model, kept) if kept else model
    writers = {path: lambda draft: storage.write(draft, saved, fit._names, fit.get_params(), **more)}
    return writers | ({rows_path(path): lambda draft: write_rows(draft, kept, model)} if keep_rows and kept else {})


def save(fit: SpadesMixture, path: str | os.PathLike[str], keep_rows: bool, **more: Any) -> None:
    writers = writers_of(fit, Path(path), keep_rows, **more)
    with replacing(*writers, stale=[rows_path(Path(path))]) as drafts:
        for write, draft in zip(writers.values(), drafts):
            write(draft)
