"""The picture on the front page: four groups, of which only one is Gaussian."""

import numpy as np
import pandas as pd
from numpy import ndarray
from sklearn.metrics import adjusted_rand_score

from spades_torch import SpadesMixture
from spades_torch.plots import colour_of, plot_fit

from .result import Result, panels, text


def run(rows: int, seed: int) -> Result:
    """`rows` is the size of each group."""
    X = _groups(rows, np.random.default_rng(seed))
    fit = SpadesMixture().fit(X)
    labels = fit.predict_cluster(X)

    figure, (components, clusters) = panels(2, 4.8, 3.5)
    plot_fit(fit, X, components)
    clusters.scatter(*X.T, s=6, c=colour_of(labels), alpha=0.65, linewidths=0)
    clusters.set(xlim=components.get_xlim(), ylim=components.get_ylim())
    components.set_title(f"{fit.n_components_} components give the density")
    clusters.set_title(f"They make {fit.n_clusters_} clusters")
    for ax in (components, clusters):
        ax.set(xticks=[], yticks=[], xlabel="", ylabel="")

    ari = adjusted_rand_score(np.arange(len(X)) // rows, labels)
    table = pd.DataFrame([{"components": fit.n_components_, "clusters": fit.n_clusters_, "ari": ari}])
    return Result(table, figure, text(table))


def _groups(rows: int, rng: np.random.Generator) -> ndarray:
    angles = rng.uniform(-0.2 * np.pi, 1.2 * np.pi, rows)
    arc = 6 * np.c_[np.cos(angles), np.sin(angles)] + rng.normal(0, 0.5, (rows, 2))
    ball = rng.normal(0, 0.9, (rows, 2))
    skewed = rng.gamma(2, 0.9, (rows, 2)) + np.array([9, 0])
    plateau = rng.uniform([4, -8], [16, -5.5], (rows, 2))
    return np.r_[arc, ball, skewed, plateau]
