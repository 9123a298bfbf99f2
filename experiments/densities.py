"""The paper's other two uses: adaptive density estimation (section 5) and aggregation (section 1)."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import signal, stats
from tqdm import tqdm

from spades_torch import DensityDictionary, Spades, WaveletDictionary

from .result import Result, panels, text

_MIDDLES = (np.arange(2**15) + 0.5) / 2**15
_STEPS = (np.array([0.5, 2.4, 0.3, 1.3, 0.4]), np.array([0, 0.17, 0.36, 0.61, 0.83, 1]))
_TARGETS = {"jumps": (stats.rv_histogram(_STEPS, density=True), "haar"), "smooth": (stats.beta(4, 7), "sym4")}


def wavelet_rate(sizes: Sequence[int], runs: int, most_for_cv: int, jobs: int) -> Result:
    """Integrated squared error against n."""
    cells = [(name, n) for name in _TARGETS for n in sizes]
    done = Parallel(jobs, return_as="generator")(delayed(_wavelet_errors)(*cell, runs, most_for_cv) for cell in cells)
    table = pd.concat(tqdm(done, total=len(cells), unit="setting"))
    figure, axes = panels(2, 5.2, 4)
    for ax, (name, part) in zip(axes, table.groupby("density")):
        for colour, method in enumerate(("auto", "cv", "empirical", "gaussian_kde")):
            curve = part[part.method == method]
            slope = f", slope {np.polyfit(np.log(curve.n), np.log(curve.error), 1)[0]:.2f}" if len(curve) > 1 else ""
            ax.loglog(curve.n, curve.error, "o-", color=f"C{colour}", markersize=4, label=method + slope)
        ax.set(xlabel="n", ylabel="mean integrated squared error", title=f"{name}, with {_TARGETS[name][1]}")
        ax.legend(frameon=False, fontsize="small")
    return Result(table, figure, text(table.pivot_table("error", ["density", "n"], "method")))


def _wavelet_errors(name: str, n: int, runs: int, most_for_cv: int) -> pd.DataFrame:
    (law, wavelet), rng, errors = _TARGETS[name], np.random.default_rng(n), []
    rules: dict[str, dict[str, Any]] = {
        "auto": {},
        "empirical": {"penalty": "empirical", "delta": n**-2.0, "refit": False},
    }
    if n <= most_for_cv:
        rules["cv"] = {"penalty": "cv", "refit": False}
    x = _MIDDLES[2::4]
    warnings.filterwarnings("ignore", ".*selected nothing")  # which shows in the error
    for _ in range(runs):
        X = law.rvs(size=n, random_state=rng)
        estimates = {
            rule: Spades(WaveletDictionary(wavelet), **options).fit(X)(x).numpy() for rule, options in rules.items()
        }
        estimates["gaussian_kde"] = _binned_kde(X)[2::4]
        errors.append({method: np.mean((estimate - law.pdf(x)) ** 2) for method, estimate in estimates.items()})
    return pd.DataFrame(errors).mean().rename_axis("method").reset_index(name="error").assign(density=name, n=n)


def _binned_kde(X: np.ndarray) -> np.ndarray:
    """SciPy's `gaussian_kde` at `_MIDDLES`, by convolution on bins a thousandth of its width."""
    width, cells = float(stats.gaussian_kde(X).covariance[0, 0]) ** 0.5, len(_MIDDLES)
    kernel = stats.norm.pdf(np.arange(-cells, cells + 1) / cells, scale=width)
    return signal.fftconvolve(np.histogram(X, cells, (0, 1))[0] / len(X), kernel, "same")


def aggregation(sizes: Sequence[int], members: int, runs: int, jobs: int) -> Result:
    """Kernel estimates of many widths are fitted on n rows and aggregated on n more. The truth has a sharp peak."""
    done = Parallel(jobs, return_as="generator")(
        delayed(_aggregate)(n, members, run) for n in sizes for run in range(runs)
    )
    table = pd.DataFrame(tqdm(done, total=len(sizes) * runs, unit="run"))
    figure, (ax,) = panels(1, 6, 4)
    for method in table.columns.drop("n"):
        low, middle, high = (table.groupby("n")[method].quantile(q) for q in (0.25, 0.5, 0.75))
        ax.errorbar(
            middle.index, middle, [middle - low, high - middle], fmt="o-", capsize=2, markersize=4, label=method
        )
    ax.set(xscale="log", yscale="log", xlabel="n", ylabel="median integrated squared error, with quartiles")
    ax.set_xticks(list(sizes), list(map(str, sizes)))
    ax.set_xticks([], minor=True)
    ax.legend(frameon=False)
    return Result(table, figure, text(table.groupby("n").median()))


def _aggregate(n: int, members: int, run: int) -> dict[str, float]:
    rng, (x, step) = np.random.default_rng([n, run]), np.linspace(-8, 8, 1601, retstep=True)
    first, second = rng.normal(size=(2, n)) * rng.choice([1, 0.1], (2, n))
    truth = (stats.norm.pdf(x) + stats.norm.pdf(x, scale=0.1)) / 2
    dictionary = DensityDictionary([stats.gaussian_kde(first, width) for width in np.geomspace(0.02, 1.5, members)])
    values = dictionary(x).numpy()
    weights = {rule: Spades(dictionary, rule).fit(second).weights_.numpy() for rule in ("auto", "cv")}
    errors = {rule: step * ((values @ w - truth) ** 2).sum() for rule, w in weights.items()}
    return {"n": n, **errors, "best member, in hindsight": step * ((values - truth[:, None]) ** 2).sum(0).min()}
