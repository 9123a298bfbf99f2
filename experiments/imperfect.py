"""Tables with gaps, and columns that need a warp."""

import warnings
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy import special
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from tqdm import tqdm

from spades_torch import SpadesMixture

from . import messy
from .measuring import fastest
from .mixtures import SUITES, Shape, Truth, truth
from .result import Result, panels, text

_HIDDEN = 0.15
_IMPUTED_ROWS = 1500
_WIDEST_TIMED = 10


def run(suite: str, sizes: Sequence[Sequence[int]], seeds: Sequence[int]) -> Result:
    """`sizes` are the columns, groups and rows of the messy cases."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _on_gaussians(SUITES["tiny"][0], 0)  # compiles
        cases = list(product(seeds, SUITES[suite]))
        table = pd.DataFrame(_on_gaussians(shape, 1000 * seed + i) for i, (seed, shape) in enumerate(tqdm(cases)))
        right = pd.DataFrame(_on_mess(sizes, seeds)).groupby("kind").right.agg(["sum", "size"])

    errors = table[table.d > 1][["ours", "IterativeImputer", "KNNImputer"]]
    times = table[table.d <= _WIDEST_TIMED].time_with_gaps
    figure, (ax,) = panels(1, 6, 3.8)
    errors.plot.box(ax=ax, ylabel="imputation error over the true model's")
    summary = [
        f"With {_HIDDEN:.0%} hidden, K is exact in {table.exact.sum()} of {len(table)} cases.",
        f"Up to {_WIDEST_TIMED} columns, that takes {times.median():.1f} times the complete fit's time at the median, "
        f"and {times.max():.1f} at most.",
        f"Root mean square error of imputation, over the true model's:\n{text(errors.agg(['mean', 'max']))}",
        f"Ours is the least in {(errors.idxmin(axis=1) == 'ours').sum()} of {len(errors)} cases.",
        f"warp='auto' leaves the positive Gaussian columns alone in {table.unwarped.sum()} of {len(table)} cases.",
        f"The right number of clusters with gaps, and of components with warp='auto':\n{text(right)}",
    ]
    return Result(table, figure, "\n".join(summary))


def _on_gaussians(shape: Shape, seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    source = truth(shape, rng)
    X = source.draw(shape.n, rng)[0]
    hidden = rng.random(X.shape) < _HIDDEN
    gappy = np.where(hidden & ~hidden.all(1, keepdims=True), np.nan, X)
    fit = SpadesMixture().fit(gappy)
    with_gaps, complete = fastest([lambda: SpadesMixture().fit(gappy), lambda: SpadesMixture().fit(X)], 2)

    asked, answer = gappy[:_IMPUTED_ROWS], X[:_IMPUTED_ROWS]
    imputers = {
        "ours": fit.impute,
        **{type(i).__name__: i.fit(gappy).transform for i in (IterativeImputer(), KNNImputer())},
    }
    best = np.linalg.norm(_true_means(source, asked) - answer) + 1e-300
    return {
        "case": shape.name,
        "d": shape.d,
        "exact": fit.n_components_ == shape.k,
        "time_with_gaps": with_gaps / complete,
        **{name: np.linalg.norm(fill(asked) - answer) / best for name, fill in imputers.items()},
        "unwarped": not SpadesMixture(warp="auto").fit(X - X.min(0) + 1).warp_,
    }


def _true_means(source: Truth, X: ndarray) -> ndarray:
    filled, matrices = X.copy(), source.factors @ source.factors.transpose(0, 2, 1)
    for i in np.flatnonzero(np.isnan(X).any(1)):
        seen = ~np.isnan(X[i])
        gaps, blocks = X[i, seen] - source.means[:, seen], matrices[:, seen][..., seen]
        pulls = np.linalg.solve(blocks, gaps[..., None])
        logs = np.log(source.weights) - ((gaps * pulls[..., 0]).sum(1) + np.linalg.slogdet(blocks)[1]) / 2
        filled[i] = special.softmax(logs) @ (source.means + (matrices[..., seen] @ pulls)[..., 0])
    return filled


def _on_mess(sizes: Sequence[Sequence[int]], seeds: Sequence[int]) -> Iterator[dict[str, Any]]:
    for number, (kind, (d, k, n), seed) in enumerate(product(("gaps", "lognormal", "shares"), sizes, seeds)):
        X = messy.case(kind, d, k, n, 1000 * seed + number).X
        found = (
            SpadesMixture().fit(X).n_clusters_ if kind == "gaps" else SpadesMixture(warp="auto").fit(X).n_components_
        )
        yield {"kind": kind, "right": found == k}
