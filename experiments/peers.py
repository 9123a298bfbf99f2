"""The methods that the benchmark compares. Peers search K = 1 … `cap`; ours get no hint."""

import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from sklearn.mixture import BayesianGaussianMixture, GaussianMixture

from spades_torch import SpadesMixture
from spades_torch.fitting.settings import Settings

from .measuring import measure
from .yardstick import Yardstick

_JITTER = 1e-6  # of a column's spread


class Task(NamedTuple):
    X: ndarray
    held_out: ndarray
    cap: int
    time_limit: float
    generated: bool  # if so, the truth is a Gaussian mixture, and components are judged instead of clusters


class Outcome(NamedTuple):
    k: int
    labels: ndarray
    held_out: float
    seconds: float
    megabytes: float


class WithoutSpades(SpadesMixture):
    def _settings(self, n_samples: float | None = None) -> Settings:
        return replace(super()._settings(n_samples), spades=False)


def ours(task: Task, kind: type[SpadesMixture] = SpadesMixture) -> Outcome:
    fit, *cost = measure(lambda: kind().fit(task.X))
    k, labels = (fit.n_components_, fit.predict) if task.generated else (fit.n_clusters_, fit.predict_cluster)
    return Outcome(k, labels(task.X), fit.score(task.held_out), *cost)


def sweep(task: Task) -> Outcome | None:
    def best() -> GaussianMixture | None:
        deadline, fits = time.perf_counter() + task.time_limit, []
        for k in range(1, task.cap + 1):
            if time.perf_counter() > deadline:
                return None
            fits.append(GaussianMixture(k, random_state=0).fit(task.X))
        return min(fits, key=lambda fit: fit.bic(task.X))

    fit, *cost = measure(best)
    return fit and Outcome(fit.n_components, fit.predict(task.X), fit.score(task.held_out), *cost)


def bayesian(task: Task) -> Outcome:
    """Its K is the number of components that are the likeliest for more than two rows."""
    fit, *cost = measure(lambda: BayesianGaussianMixture(n_components=task.cap, random_state=0).fit(task.X))
    labels = fit.predict(task.X)
    return Outcome(int((np.bincount(labels) > 2).sum()), labels, fit.score(task.held_out), *cost)


def yardstick(task: Task) -> Outcome:
    fit, *cost = measure(lambda: Yardstick.fit(task.X))
    return Outcome(len(fit.weights), fit.log_joint(task.X).argmax(1), fit.score_samples(task.held_out).mean(), *cost)


def has_mclust() -> bool:
    probe = ["Rscript", "-e", "library(mclust)"]
    return shutil.which("Rscript") is not None and subprocess.run(probe, capture_output=True).returncode == 0


def mclust(task: Task) -> Outcome | None:
    """All 14 covariance models on real data. Generated data lie within six, and the rest would only add time."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(f"{folder}/X.csv", task.X, delimiter=",")
        np.savetxt(f"{folder}/held_out.csv", task.held_out, delimiter=",")
        models = "EII,VII,EEI,VVI,EEE,VVV" if task.generated else "all"
        command = ["Rscript", str(Path(__file__).with_name("mclust.R")), folder, str(task.cap), models]
        try:
            done = subprocess.run(command, capture_output=True, text=True, timeout=task.time_limit)
        except subprocess.TimeoutExpired:
            return None
    if done.returncode:
        raise RuntimeError(f"mclust failed: {done.stderr}")
    k, held_out, seconds, megabytes, *labels = map(float, done.stdout.split())
    return Outcome(int(k), np.array(labels), held_out, seconds, megabytes)


def _by_density(cluster: Callable[[ndarray], ndarray], task: Task) -> Outcome:
    """These have no likelihood. Their noise counts as one more cluster in the score, but not in K."""
    labels, *cost = measure(lambda: cluster(np.ascontiguousarray(task.X)))
    return Outcome(len(np.unique(labels[labels >= 0])), labels, np.nan, *cost)


def hdbscan(X: ndarray) -> ndarray:
    """On average these settings beat its default of 5 rows."""
    peer = import_module("fast_hdbscan").HDBSCAN(min_samples=10, min_cluster_size=max(10, len(X) // 100))
    return peer.fit_predict(X)


def _isosplit(X: ndarray) -> ndarray:
    """It loops for ever on some equal rows, so they are parted by far less than any measurement resolves."""
    jitter = _JITTER * X.std(0) * np.random.default_rng(0).normal(size=X.shape)
    return import_module("isosplit6").isosplit6(X + jitter)


def missing(method: str) -> str | None:
    """What must be installed before a method can run."""
    if method == "mclust":
        return None if has_mclust() else "R with its mclust package"
    module = {"hdbscan": "fast_hdbscan", "plscan": "fast_hdbscan", "isosplit": "isosplit6"}.get(method)
    return "the extra `benchmark`" if module and not find_spec(module) else None


METHODS: dict[str, Callable[[Task], Outcome | None]] = {
    "ours": ours,
    "no_spades": lambda task: ours(task, WithoutSpades),
    "sweep": sweep,
    "bayesian": bayesian,
    "yardstick": yardstick,
    "mclust": mclust,
    "hdbscan": partial(_by_density, hdbscan),
    "plscan": partial(_by_density, lambda X: import_module("fast_hdbscan").PLSCAN().fit_predict(X)),
    "isosplit": partial(_by_density, _isosplit),
}
