"""Real tables of many columns: held-out density against a yardstick, how steady K is, and time against a sweep."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from spades_torch import SpadesMixture

from . import messy
from .labelled import agreement, tables
from .measuring import measure
from .mixtures import Case
from .peers import Task, WithoutSpades, sweep
from .result import Result, panels, text
from .yardstick import Yardstick, trimmed_mean

_MOST_SPLIT = 12_500  # rows; the yardstick is slow on more
_TIMED_ROWS = 800  # on fewer, both fits take a blink
_STEADY = 1.5


def run(folder: str | None, threads: int, embeddings: list[int] | None) -> Result:
    """Without a folder, one generated table stands in. `embeddings` are the rows, columns and groups of one more."""
    with threadpool_limits(threads), warnings.catch_warnings(action="ignore"):
        sets = list(tables(folder)) or [("generated", messy.case("heavy", 12, 3, _TIMED_ROWS, 0))]
        SpadesMixture(covariance_type="blended").fit(messy.case("factors", 3, 3, 300, 0).X)
        table = pd.DataFrame([{"family": family, **_measured(data)} for family, data in tqdm(sets, unit="set")])
        notes = [_embeddings(*embeddings)] if embeddings else []

    timed, ratios = table[table.rows >= _TIMED_ROWS], table.k / table.k_of_four_fifths
    notes += [
        f"The sweep's time over ours is {timed.sweep_seconds.sum() / timed.seconds.sum():.1f} in total, and at least "
        f"{(timed.sweep_seconds / timed.seconds).min():.2f}.",
        f"K is within a factor of {_STEADY} on {ratios.between(1 / _STEADY, _STEADY).sum()} of {len(table)} sets.",
        text(table.groupby("family")[["ari", "ari_told"]].mean()),
    ]
    figure, (ax,) = panels(1, 7, 1 + 0.25 * len(table))
    ax.barh(table.data[::-1], table.gain[::-1])
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_xlabel("held-out nats a row for each column, ours less the yardstick's")
    return Result(table, figure, "\n\n".join([text(table), *notes]))


def _measured(data: Case) -> dict[str, Any]:
    data = data._replace(X=data.X[:, np.ptp(data.X, 0) > 0])  # a constant column has no density to compare
    (n, d), shuffled = data.X.shape, data.X[np.random.default_rng(0).permutation(len(data.X))]
    rows, held_out = np.split(shuffled[:_MOST_SPLIT], [min(n, _MOST_SPLIT) * 4 // 5])
    part, plain, peer = SpadesMixture().fit(rows), WithoutSpades().fit(rows), Yardstick.fit(rows)
    ours, without, theirs = (trimmed_mean(fit.score_samples(held_out)) / d for fit in (part, plain, peer))

    whole, seconds, _ = measure(lambda: SpadesMixture().fit(data.X))
    swept = sweep(Task(data.X, held_out, 10, np.inf, False))
    assert swept
    told = whole.with_clusters(min(data.k, whole.n_components_))
    return {
        "data": data.name,
        "rows": n,
        "columns": d,
        "structure": whole.covariance_type_,
        "k": whole.n_components_,
        "k_of_four_fifths": (part if n <= _MOST_SPLIT else SpadesMixture().fit(shuffled[: n * 4 // 5])).n_components_,
        "gain": ours - theirs,
        "gain_of_spades": ours - without,
        "seconds": seconds,
        "sweep_seconds": swept.seconds,
        "ari": agreement(data, whole.predict_cluster(data.X)),
        "ari_told": agreement(data, told.predict_cluster(data.X)),
    }


def _embeddings(n: int, d: int, k: int) -> str:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(k, d))[rng.integers(k, size=n)] + 0.8 * rng.normal(size=(n, d))
    X = (X / np.linalg.norm(X, axis=1, keepdims=True)).astype(np.float32)
    ours, theirs = measure(lambda: SpadesMixture().fit(X)), measure(lambda: KMeans(k, random_state=0).fit(X))
    return (
        f"{n:,} × {d} embeddings in {k} groups give K = {ours.value.n_components_}, in "
        f"{ours.seconds / theirs.seconds:.1f} times one KMeans fit and {ours.megabytes * 1e6 / X.nbytes:.1f} times "
        "the array's memory."
    )
