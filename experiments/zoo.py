"""Gaussian mixtures whose groups differ in other ways than by lying apart.

The reference is scikit-learn's EM, started from the true partition. A search that is told nothing should do as well.
"""

import warnings
from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray
from numpy.random import Generator
from scipy.spatial.distance import pdist
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from spades_torch import SpadesMixture

from .peers import WithoutSpades
from .result import Result, panels, text

KINDS = ("turned", "scaled", "subspaces", "whitened", "sheared", "nested", "levels", "lone")
_FRESH = 3000  # rows that are only scored
_BEHIND = 0.1  # the reference, in nats a row and in the components' ARI, is a miss
_CLEAR = 20  # in BIC; unless the reference beats one Gaussian by so much, the rows cannot show the groups


class Animal(NamedTuple):
    X: ndarray
    labels: ndarray
    fresh: ndarray
    fresh_labels: ndarray


def _rotation(r: Generator, d: int) -> ndarray:
    return np.linalg.qr(r.normal(size=(d, d)))[0]


def _apart(r: Generator, k: int, d: int, gap: float) -> ndarray:
    """k means whose nearest two are `gap` apart."""
    means = r.normal(size=(k, d))
    return means * gap / pdist(means).min()


def _parameters(r: Generator, kind: str, d: int) -> tuple[ndarray, ndarray]:
    """Means, (k, d), and a root of each covariance, (k, d, d)."""
    k, falling = int(r.integers(2, 6)), np.arange(1, d + 1) ** -r.uniform(0.5, 1)
    means, roots = np.zeros((k, d)), np.tile(np.eye(d), (k, 1, 1))
    if kind == "turned":  # one mean and one spectrum, as image patches have
        roots = np.array([falling[:, None] * _rotation(r, d) for _ in range(k)])
    elif kind == "scaled":  # one mean and one shape
        roots = (1 + 5 / d**0.5) ** np.arange(k)[:, None, None] * (falling[:, None] * _rotation(r, d))
    elif kind == "subspaces":  # each has a few long directions of its own
        lengths = np.where(np.arange(d) < max(1, d // 10), 8.0, 1.0)
        means, roots = r.normal(size=(k, d)) / d**0.5, np.array([lengths[:, None] * _rotation(r, d) for _ in range(k)])
    elif kind in ("whitened", "sheared"):
        means = _apart(r, k, d, r.uniform(7, 12))
    elif kind == "nested":  # tight groups inside a wide one
        means[1:], roots[1:] = r.normal(size=(k - 1, d)), roots[1:] * r.uniform(0.1, 0.3, (k - 1, 1, 1))
    elif kind == "levels":  # groups of groups
        means = (_apart(r, k, d, 80)[:, None] + np.array([_apart(r, 3, d, 7) for _ in range(k)])).reshape(-1, d)
        roots = np.tile(np.eye(d), (3 * k, 1, 1))
    elif kind == "lone":
        means, roots = means[:1], (falling[:, None] * _rotation(r, d))[None]
    return means, roots


def case(seed: int, kind: str, d: int) -> Animal:
    """`lone` is one Gaussian with few rows."""
    r = np.random.default_rng([seed, KINDS.index(kind), d])
    means, roots = _parameters(r, kind, d)
    k = len(means)
    n = int(r.integers(15, 80)) if kind == "lone" else int(np.clip(k * d * r.uniform(15, 40), 250 * k, 8000))
    y = r.choice(k, n + _FRESH, p=r.dirichlet(np.full(k, 12)))
    X = r.normal(size=(len(y), d))
    for j in range(k):
        X[y == j] = means[j] + X[y == j] @ roots[j]
    if kind == "whitened":  # as a normalising layer or a VAE's prior leaves latents
        X = np.linalg.svd(X - X.mean(0), full_matrices=False)[0] * len(X) ** 0.5 @ _rotation(r, d)
    if kind == "sheared":
        X = X @ _rotation(r, d) * np.geomspace(1, 100, d) @ _rotation(r, d)
    return Animal(X[:n], y[:n], X[n:], y[n:])


def _reference(X: ndarray, labels: ndarray) -> GaussianMixture:
    """The better by BIC of the full and the tied mixture that EM reaches from the true partition."""
    groups = [X[labels == j] for j in np.unique(labels)]
    weights, full = np.array([*map(len, groups)]) / len(X), np.array([np.cov(rows.T) for rows in groups])
    start = {"weights_init": weights, "means_init": [rows.mean(0) for rows in groups], "init_params": "random"}
    precisions = {"full": np.linalg.inv(full), "tied": np.linalg.inv(np.tensordot(weights, full, 1))}
    fits = (
        GaussianMixture(len(groups), covariance_type=name, precisions_init=(p + p.swapaxes(-1, -2)) / 2, **start)
        for name, p in precisions.items()
    )
    return min((fit.fit(X) for fit in fits), key=lambda fit: fit.bic(X))


def judge_for(animal: Animal) -> Callable[[Any], bool]:
    """Whether a fit of its rows is right."""
    X, labels, fresh, truth = animal
    if not labels.any():
        return lambda fit: len(fit.weights_) == 1
    best = _reference(X, labels)
    if best.bic(X) > GaussianMixture().fit(X).bic(X) - _CLEAR:
        return lambda _: True
    density, ari = best.score(fresh), adjusted_rand_score(truth, best.predict(fresh))
    least = ari - _BEHIND if ari > 0.5 else -1
    return lambda fit: fit.score(fresh) >= density - _BEHIND and adjusted_rand_score(truth, fit.predict(fresh)) >= least


def _sweep(animal: Animal) -> GaussianMixture:
    sizes = range(1, animal.labels.max() + 4)
    fits = (GaussianMixture(k, covariance_type=name, random_state=0) for k in sizes for name in ("full", "tied"))
    return min((fit.fit(animal.X) for fit in fits), key=lambda fit: fit.bic(animal.X))


_METHODS: dict[str, Callable[[Animal], Any]] = {
    "ours": lambda animal: SpadesMixture().fit(animal.X),
    "no_spades": lambda animal: WithoutSpades().fit(animal.X),
    "sweep": _sweep,
}


def run(seeds: list[int], widths: list[int], kinds: list[str], methods: list[str]) -> Result:
    rows = []
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for seed, kind, d in tqdm([(seed, kind, d) for seed in seeds for kind in kinds for d in widths]):
            is_right = judge_for(animal := case(seed, kind, d))
            for method in methods:
                start, fit = perf_counter(), _METHODS[method](animal)
                found = {"seconds": perf_counter() - start, "k": len(fit.weights_), "right": int(is_right(fit))}
                rows.append({"seed": seed, "kind": kind, "d": d, "method": method, **found})
    table = pd.DataFrame(rows)
    right = table.pivot_table("right", "kind", "method", "sum", sort=False)
    figure, (ax,) = panels(1, 7)
    right.plot.bar(ax=ax, rot=0, xlabel="", ylabel=f"right of {len(seeds) * len(widths)}")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=len(methods), frameon=False)
    totals, missed = table.groupby("method")[["right", "seconds"]].sum(), table.query("method == 'ours' and right == 0")
    return Result(table, figure, "\n\n".join(map(text, (right, totals, missed))))
