"""The ReLU units of a small network, trained on some of scikit-learn's digits. The others are the strange rows."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.covariance import LedoitWolf
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import NearestNeighbors
from sklearn.neural_network import MLPClassifier
from tqdm import tqdm

from spades_torch import SpadesMixture

from .result import Result, panels, text

_KNOWN_DIGITS, _LEARNT = 7, 0.7


def run(seeds: list[int], units: list[int], epochs: int) -> Result:
    """The network has two hidden layers of so many units, and each is fitted."""
    with warnings.catch_warnings(action="ignore"):
        table = pd.DataFrame([row for width in tqdm(units) for seed in seeds for row in _layers(width, seed, epochs)])
    means = table.drop(columns=["seed", "layer"]).groupby("units").mean()
    figure, (left, right) = panels(2)
    means.filter(like="density").plot(ax=left, style="o-", logx=True, ylabel="held-out nats a row for each column")
    means.filter(like="auc").plot(ax=right, style="o-", logx=True, ylabel="AUC for unseen digits")
    worst = (table.density - table.density_gaussian).min()
    return Result(table, figure, f"{text(means)}\n\nOur least gain over the Gaussian is {worst:.2f}.")


def _layers(width: int, seed: int, epochs: int) -> Iterator[dict[str, Any]]:
    (X, digits), rng = load_digits(return_X_y=True), np.random.default_rng(seed)
    known = np.isin(digits, rng.permutation(10)[:_KNOWN_DIGITS])
    learnt = known & (rng.random(len(X)) < _LEARNT)
    X = X / X.max()
    network = MLPClassifier((width, width), max_iter=epochs, random_state=seed).fit(X[learnt], digits[learnt])
    for layer in range(2):
        X = np.maximum(X @ network.coefs_[layer] + network.intercepts_[layer], 0)
        seen, fresh, strange = X[learnt], X[~learnt], ~known[~learnt]
        fit, gaussian = SpadesMixture().fit(seen), LedoitWolf().fit(seen)
        typicality, distances = fit.typicality(fresh), NearestNeighbors().fit(seen).kneighbors(fresh)[0].mean(1)
        yield {
            "units": width,
            "seed": seed,
            "layer": layer + 1,
            "density": fit.score(fresh[~strange]) / width,
            "density_gaussian": gaussian.score(fresh[~strange]) / width,
            "auc": roc_auc_score(strange, -typicality),
            "auc_gaussian": roc_auc_score(strange, gaussian.mahalanobis(fresh)),
            "auc_neighbours": roc_auc_score(strange, distances),
            "under_5_percent": (typicality[~strange] < 0.05).mean(),
        }
