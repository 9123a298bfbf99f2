"""Section 6.3.2 of the paper: approximate a thick ring with round Gaussians."""

import warnings

import numpy as np
import pandas as pd
import torch
from tqdm import tqdm

from spades_torch import GaussianDictionary, Spades
from spades_torch.tuning.bisection import Bisection

from .measuring import measure
from .result import Result, panels, text

INNER, OUTER = 10.0, 15.0  # the paper gives no radii; these give about its 248 atoms


def ring(n: int, seed: int = 0) -> tuple[np.ndarray, GaussianDictionary]:
    rng = np.random.default_rng(seed)
    radius, angle = np.sqrt(rng.uniform(INNER**2, OUTER**2, n)), rng.uniform(0, 2 * np.pi, n)
    X = radius[:, None] * np.c_[np.cos(angle), np.sin(angle)]
    return X, GaussianDictionary.packing(X, 1.0)


def loss(n: int) -> Result:
    """Figure 4: γ̂(λ_k) − γ₀ against k, with the sizes that "cv" and "auto" choose."""
    X, dictionary = ring(n)
    fit = Spades(dictionary, 0.0, nonnegative=False).fit(X)
    gram, b = dictionary.gram(), dictionary.statistics(X).mean
    figure, (ax,) = panels(1, 6, 4)
    paths = {"penalised": fit.path(), "refitted": fit.path(refit=True)}
    losses = {name: ((path.weights @ gram - 2 * b) * path.weights).sum(1) for name, path in paths.items()}
    table = pd.DataFrame({"k": paths["penalised"].sizes, **losses}).groupby("k").min()
    table = (table - table.min().min()).reset_index()
    for name in paths:
        ax.plot(table.k, table[name], label=f"{name} weights")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*selected nothing")
        chosen = {rule: len(Spades(dictionary, rule).fit(X).support_) for rule in tqdm(("cv", "auto"), unit="rule")}
    for (rule, k), colour in zip(chosen.items(), ("C2", "C3")):
        ax.axvline(k, color=colour, linestyle=":", label=f'"{rule}" chooses {k}')
    ax.set(xlabel="components k", ylabel="loss above its least value", title=f"The ring, M = {len(dictionary)}")
    ax.legend(frameon=False)
    return Result(table, figure, f"M = {len(dictionary)}; chosen sizes: {chosen}")


def picture(n: int, k: int, points: int) -> Result:
    """Figure 5: the density, the sample, k components with and without a refit, and the choice of "auto"."""
    X, dictionary = ring(n)
    axis = np.linspace(-18, 18, points)
    grid = np.stack(np.meshgrid(axis, axis), -1)
    radius = np.linalg.norm(grid, axis=-1)
    height = 1 / (np.pi * (OUTER**2 - INNER**2))
    figure, axes = panels(5, 2.7, 2.9)
    style = {"extent": (-18, 18, -18, 18), "origin": "lower", "cmap": "Greys", "vmin": 0, "vmax": 2 * height}
    axes[0].imshow(((radius >= INNER) & (radius <= OUTER)) * height, **style)
    axes[1].scatter(*X.T, s=1.5, color="black", linewidths=0)
    titles, tables = ["true density", f"sample of {n}"], []
    fits = {
        "penalised": Spades(dictionary, n_components=k, refit=False, nonnegative=False),
        "refitted": Spades(dictionary, n_components=k, nonnegative=False),
        "auto": Spades(dictionary),
    }
    for ax, (rule, fit) in zip(axes[2:], tqdm(fits.items(), unit="rule")):
        ax.imshow(fit.fit(X)(grid.reshape(-1, 2)).reshape(points, points), **style)
        x, y = dictionary.means[fit.support_].T
        tables.append(pd.DataFrame({"rule": rule, "x": x, "y": y, "weight": fit.weights_[fit.support_]}))
        titles.append(f"{rule}: {len(x)} components")
    for ax, title in zip(axes, titles):
        ax.set(title=title, xlim=(-18, 18), ylim=(-18, 18), aspect="equal")
    table = pd.concat(tables)
    return Result(table, figure, text(table.groupby("rule").weight.agg(["count", "sum"])))


def bisection_against_grid(n: int, most_grid_points: int) -> Result:
    """Section 6.2's claim. An even grid is doubled until it meets as many support sizes as the bisection does."""
    X, dictionary = ring(n)
    fit = Spades(dictionary, 0.0, nonnegative=False).fit(X)
    objective, b = fit._objective(), fit._b
    fit.path()
    search = Bisection(objective, b)
    bisected, exact = measure(search.all_sizes), measure(fit.path)
    rows = [
        ("bisection", len(search.solved), len(bisected.value), bisected.seconds),
        ("homotopy", len(exact.value), len(exact.value.sizes.unique()), exact.seconds),
    ]

    def on_grid(points: int) -> int:
        weights, sizes = torch.zeros_like(b), {0}
        for omega in tqdm(np.linspace(search.empty.omega, 0, points + 1)[1:-1], leave=False, unit="penalty"):
            weights = objective.solve(b, float(omega), weights)
            sizes.add(int(weights.count_nonzero()))
        return len(sizes)

    points = 256
    while points <= most_grid_points and (rows[-1][0] != "grid" or rows[-1][2] < rows[0][2]):
        rows.append(("grid", points, *measure(lambda points=points: on_grid(points))[:2]))  # type: ignore[misc]
        points *= 2
    table = pd.DataFrame(rows, columns=["method", "solutions", "sizes_found", "seconds"])
    table["time_over_bisection"] = table.seconds / bisected.seconds
    figure, (ax,) = panels(1, 6, 4)
    for method, part in table.groupby("method"):
        ax.semilogx(part.time_over_bisection, part.sizes_found, "o-", label=method)
    ax.set(
        xlabel="time, as a multiple of the bisection's", ylabel="support sizes found", title=f"The ring, M = {len(b)}"
    )
    ax.legend(frameon=False, loc="lower right")
    return Result(table, figure, text(table))
