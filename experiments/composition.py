"""The shares of known groups in new samples that may hold an unseen one: SPADES against three simpler ways."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from tqdm import tqdm

from spades_torch import SpadesMixture

from . import messy
from .labelled import tables
from .measuring import fastest
from .mixtures import Case, Shape, case
from .result import Result, panels, text

_GROUPS, _FITTED_ROWS = 7, 7000  # of generated data; one group is kept from the fit
_LEAST_SHARE = 0.005  # the simpler ways give no zeros, so less than this counts as absent
_LEAST_POPULATION = 0.03  # of a real sample, for a population to be taken out


def _counted(fit: SpadesMixture, X: ndarray) -> ndarray:
    return np.bincount(fit.predict_cluster(X), minlength=fit.n_clusters_) / len(X)


def _by_em(fit: SpadesMixture, X: ndarray, uniform: bool = False) -> ndarray:
    """EM on the clusters' weights alone, perhaps beside a uniform density over the sample's box."""
    members = np.eye(fit.n_clusters_)[fit.clusters_]
    densities = fit.predict_proba(X) @ members / (fit.weights_ @ members)  # over the mixture's
    if uniform:
        level = -np.log(np.ptp(X, axis=0) + 1e-12).sum() - fit.score_samples(X)
        densities = np.c_[densities, np.exp(level.clip(max=200))]
    shares = np.full(densities.shape[1], 1 / densities.shape[1])
    for _ in range(200):
        shares *= (densities / (densities @ shares)[:, None]).mean(0)
    return shares[: fit.n_clusters_]


_METHODS: dict[str, Callable[[SpadesMixture, ndarray], ndarray]] = {
    "SPADES": lambda fit, X: fit.composition(X).shares,
    "counting labels": _counted,
    "EM on the weights": _by_em,
    "EM with a uniform": lambda fit, X: _by_em(fit, X, True),
}


def run(
    kinds: Sequence[str],
    dims: Sequence[int],
    unseen: Sequence[float],
    rows: int,
    seed: int,
    folder: str | None,
    timed_rows: int,
) -> Result:
    """`folder` holds gated cytometry samples, as `labelled.tables` reads them."""
    rng, records = np.random.default_rng(seed), list[dict[str, Any]]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for number, (kind, d) in enumerate(tqdm(list(product(kinds, dims)), unit="fit")):
            size = d, _GROUPS, _FITTED_ROWS + 12 * rows
            own_seed = 1000 * seed + number
            data = (
                case(Shape(*size, 6, "tilted"), own_seed) if kind == "gaussian" else messy.case(kind, *size, own_seed)
            )
            records += _generated(data, unseen, rows, rng)
        for _, data in tables(folder):
            records += _put_back(data, rng) if data.name.startswith(("gvhd", "hsct", "dlbcl")) else ()
        speed = _speed(timed_rows)
    return _report(pd.DataFrame(records), speed)


def _generated(data: Case, unseen: Sequence[float], rows: int, rng: np.random.Generator) -> Iterator[dict[str, Any]]:
    """Samples of two to four of the known groups, with strangers from the last."""
    early = rng.random(len(data.X)) < _FITTED_ROWS / len(data.X)
    fit, cluster_of = _fitted(data, early & (data.labels != _GROUPS - 1))
    for share in unseen:
        present = rng.choice(_GROUPS - 1, rng.integers(2, 5), replace=False)
        weights = (1 - share) * (0.9 * rng.dirichlet(np.full(len(present), 3)) + 0.1 / len(present))
        counts = zip([*present, _GROUPS - 1], rng.multinomial(rows, [*weights, share]))
        chosen = np.concatenate([rng.choice(np.flatnonzero(~early & (data.labels == group)), n) for group, n in counts])
        yield from _scored("generated", data, chosen, share, fit, cluster_of)


def _put_back(data: Case, rng: np.random.Generator) -> Iterator[dict[str, Any]]:
    """Fit half of a sample without one population, and ask about the other half with it."""
    gated, early = data.labels >= 0, rng.random(len(data.X)) < 0.5
    for population in np.unique(data.labels[gated]):
        if _LEAST_POPULATION < (share := np.mean(data.labels[gated] == population)) < 0.5:
            fit, cluster_of = _fitted(data, early & gated & (data.labels != population))
            yield from _scored("cytometry", data, np.flatnonzero(~early & gated), float(share), fit, cluster_of)


def _fitted(data: Case, known: ndarray) -> tuple[SpadesMixture, pd.DataFrame]:
    """The fit, and how each known group is shared among its own clusters: those that it leads, and its largest."""
    fit = SpadesMixture().fit(data.X[known])
    labels = pd.Categorical(fit.predict_cluster(data.X[known]), range(fit.n_clusters_))
    counts = pd.crosstab(data.labels[known], labels, dropna=False)
    own = counts * (counts.eq(counts.max()) | counts.eq(counts.max(axis=1), axis=0))
    return fit, own.div(own.sum(axis=1), axis=0)


def _scored(
    source: str, data: Case, chosen: ndarray, unseen: float, fit: SpadesMixture, cluster_of: pd.DataFrame
) -> Iterator[dict[str, Any]]:
    groups = pd.Series(data.labels[chosen]).value_counts(normalize=True).reindex(cluster_of.index, fill_value=0)
    truth = groups @ cluster_of.to_numpy()
    for method, estimate in _METHODS.items():
        shares = estimate(fit, data.X[chosen])
        found = shares > (0 if method == "SPADES" else _LEAST_SHARE)
        errors = {"l1": np.abs(shares - truth).sum(), "unexplained_error": abs(shares.sum() - truth.sum())}
        labels = {"source": source, "case": data.name, "unseen": unseen, "method": method}
        yield {**labels, "right_groups": bool((found == (truth > 0)).all()), **errors}


def _speed(n: int) -> str:
    X = case(Shape(5, 8, n, 6, "tilted"), 0).X
    fit, groups = SpadesMixture().fit(X[:20_000]), np.random.default_rng(0).integers(max(2, n // 1000), size=n)
    ours, plain = fastest([lambda: fit.composition(X, groups=groups), lambda: fit.predict(X)], 5)
    return f"{n:,} rows in {groups.max() + 1:,} groups take {ours / plain:.1f} times the time of predict."


def _report(table: pd.DataFrame, speed: str) -> Result:
    figure, (support, error, real) = panels(3, 4.2, 3.6)
    generated = table[table.source == "generated"].groupby(["unseen", "method"], sort=False)
    (100 * generated.right_groups.mean()).unstack(sort=False).plot(ax=support, marker="o", legend=False, ylim=(0, 103))
    generated.l1.mean().unstack(sort=False).plot(ax=error, marker="o", legend=False)
    support.set(xlabel="share of the unseen group", ylabel="exactly the present groups, %", title="Generated")
    error.set(xlabel="share of the unseen group", ylabel="ℓ1 error of the shares", title="Generated")
    for method in _METHODS:
        own = table[(table.source == "cytometry") & (table.method == method)]
        real.plot(own.unseen, own.l1, "o", alpha=0.7, markersize=4)
    real.set(xlabel="share of the population put back", ylabel="ℓ1 error of the shares", title="Cytometry")
    figure.legend(*support.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)

    scores = table.groupby(["source", "method"], sort=False)[["right_groups", "l1", "unexplained_error"]]
    return Result(table, figure, "\n\n".join([text(scores.mean().assign(samples=scores.size())), speed]))
