"""Whether the bootstrap's intervals cover, and whether its doubt is that between fresh samples."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from tqdm import tqdm

from spades_torch import SpadesMixture

from .measuring import measure
from .mixtures import Shape, truth
from .result import Result, panels, text


def run(shapes: Sequence[Sequence[Any]], gaps: Sequence[float], samples: int, runs: int, seed: int) -> Result:
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _covered(Shape(2, 2, 200, 6, "round"), 2, rng)  # compiles
        clear = pd.DataFrame(_covered(Shape(*shape), runs, rng) for shape in tqdm([*shapes] * samples, unit="fit"))
        edge = pd.DataFrame(_at_the_edge(gap, runs // 2, rng) for gap in tqdm([*gaps] * 2 * samples, unit="fit"))

    table, doubt = clear.groupby("case", sort=False).mean(), edge.groupby("gap").mean()
    figure, (ax,) = panels(1, 6, 3.8)
    doubt.plot(ax=ax, marker="o", style=["C0-", "C0--", "C1-", "C1--"])
    ax.set(xlabel="widths between two groups of 200 rows", ylabel="share that parts them")
    overall = (
        f"Coverage in all: {clear.weights_covered.mean():.1%} for weights, {clear.means_covered.mean():.1%} for means."
    )
    return Result(table.reset_index(), figure, "\n\n".join([text(table), overall, text(doubt)]))


def _covered(shape: Shape, runs: int, rng: np.random.Generator) -> dict[str, Any]:
    source = truth(shape, rng)
    X = source.draw(shape.n, rng)[0]
    fit, fitting, _ = measure(lambda: SpadesMixture().fit(X))
    found, resampling, _ = measure(lambda: fit.bootstrap(X, runs))
    own, true = linear_sum_assignment(((fit.means_[:, None] - source.means) ** 2).sum(2))

    def share_inside(intervals: np.ndarray, values: np.ndarray) -> float:
        return float(((intervals[own, ..., 0] <= values[true]) & (values[true] <= intervals[own, ..., 1])).mean())

    return {
        "case": shape.name,
        "weights_covered": share_inside(found.weights, source.weights),
        "means_covered": share_inside(found.means, source.means),
        "share_of_one_k": found.n_components.max(),
        "fits_for_100_runs": 100 / runs * resampling / fitting,
    }


def _at_the_edge(gap: float, runs: int, rng: np.random.Generator) -> dict[str, float]:
    X = rng.normal(size=(400, 2)) + np.repeat([[0, 0], [gap, 0]], 200, 0)
    fit = SpadesMixture().fit(X)
    found = fit.bootstrap(X, runs)
    return {
        "gap": gap,
        "components, fresh samples": fit.n_components_ > 1,
        "components, bootstrap": 1 - found.n_components.get(1, 0),
        "clusters, fresh samples": fit.n_clusters_ > 1,
        "clusters, bootstrap": 1 - found.n_clusters.get(1, 0),
    }
