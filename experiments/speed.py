"""The speed of the hot paths, each as a ratio to a peer in the same run."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sklearn.linear_model import lars_path_gram, lasso_path
from sklearn.mixture import GaussianMixture
from tqdm import tqdm

from spades_torch import GaussianDictionary, Spades, SpadesMixture

from .measuring import fastest
from .mixtures import Shape, case
from .result import Result, panels, text
from .ring import ring

Row = tuple[str, str, float, float, str]  # task, peer, our seconds, the peer's, remark


def run(rows: int, atoms: int, ring_rows: int, wide: list[int], folder: str | None, repeats: int) -> Result:
    """`folder` may hold birch1.csv, with a `label` column."""
    SpadesMixture().fit(case(Shape(2, 3, 40_000, 6, "tilted"), 0).X, None)
    tasks = [
        _statistics(rows // 10, atoms, 3 * repeats),
        _path(ring_rows, 10 * repeats),
        _large(rows, repeats),
        _wide(wide, rows),
    ]
    if folder is not None:
        tasks.append(_birch(Path(folder) / "birch1.csv", repeats))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = [row for task in tqdm(tasks, unit="group") for row in task]
    table = pd.DataFrame(found, columns=["task", "peer", "seconds", "peer_seconds", "remark"])
    table.insert(4, "speedup", table.peer_seconds / table.seconds)
    figure, (ax,) = panels(1, 9, 5.5)
    ax.barh((table.task + " | " + table.peer)[::-1], table.speedup[::-1], log=True)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set_xlabel("the peer's time over ours")
    return Result(table, figure, text(table))


def _statistics(n: int, atoms: int, repeats: int) -> Iterator[Row]:
    for dtype in (torch.float32, torch.float64):
        for d in (2, 10):
            yield from _statistics_of(
                torch.randn(n, d, dtype=dtype, generator=torch.Generator().manual_seed(0)), atoms, repeats
            )


def _statistics_of(X: torch.Tensor, atoms: int, repeats: int) -> Iterator[Row]:
    means, exponents = X[:atoms], -torch.rand(len(X), atoms, dtype=X.dtype)
    dictionary = GaussianDictionary(means, 1.0)

    def naive() -> tuple[torch.Tensor, torch.Tensor]:
        values = torch.exp(-0.5 * torch.cdist(X, means) ** 2)
        return values.mean(0), values.square().mean(0)

    def in_place() -> tuple[torch.Tensor, torch.Tensor]:
        values = torch.cdist(X, means).square_().mul_(-0.5).exp_()
        return values.mean(0), values.square_().mean(0)

    torch.testing.assert_close(
        dictionary.statistics(X).mean / dictionary.sup_norms(), naive()[0].double(), rtol=1e-3, atol=0
    )
    ours, *peers = fastest([lambda: dictionary.statistics(X), naive, in_place, exponents.exp], repeats)
    task = f"statistics, d = {X.shape[1]}, {str(X.dtype).removeprefix('torch.')}"
    for name, seconds in zip(("cdist and exp", "cdist and exp, in place", "bare exp"), peers):
        yield task, name, ours, seconds, ""


def _path(n: int, repeats: int) -> Iterator[Row]:
    """`lasso_path` gets the exact breakpoints and the loosest tolerance that is within 1e-6 of the exact weights."""
    X, dictionary = ring(n)
    fit, norms = Spades(dictionary, 0.0, nonnegative=False).fit(X), dictionary.norms().numpy()
    G, b, path = dictionary.gram().numpy() / np.outer(norms, norms), fit._b.numpy(), fit.path()
    root = np.linalg.cholesky(G).T
    # Scaled so that lars_path_gram's fixed stopping threshold does not cut its path short.
    y, exact, levels = np.linalg.solve(root.T, b), path.weights.numpy() * norms, path.penalties.numpy()

    def lars() -> np.ndarray:
        return lars_path_gram(1e6 * b, G, n_samples=1, method="lasso", max_iter=10**5)[2].T / 1e6

    def descent(tol: float) -> np.ndarray:
        return lasso_path(root, y, alphas=levels[:-1] / len(b), precompute=G, Xy=b, tol=tol, max_iter=10**5)[1].T

    def error(weights: np.ndarray) -> float:
        return float(np.abs(weights - exact[: len(weights)]).max() / np.abs(exact).max())

    tol = next((tol for tol in 10.0 ** -np.arange(4, 14) if error(descent(tol)) < 1e-6), 1e-14)
    ours, theirs = fastest([fit.path, lars], repeats)
    task = f"whole path, M = {len(b)}"
    yield task, "lars_path_gram", ours, theirs, f"{len(path)} breakpoints, equal to {error(lars()):.0e}"
    yield task, "lasso_path", ours, fastest([lambda: descent(tol)], 2)[0], f"tol = {tol:g}"


def _against_one_fit(task: str, X: np.ndarray, k: int, repeats: int, covariance_type: str = "full") -> Row:
    model, peer = SpadesMixture(), GaussianMixture(k, covariance_type=covariance_type, random_state=0)
    ours, theirs = fastest([lambda: model.fit(X), lambda: peer.fit(X)], repeats)
    return (
        task,
        f"one GaussianMixture({k})",
        ours,
        theirs,
        f"{model.n_components_} components, {model.n_clusters_} clusters",
    )


def _large(n: int, repeats: int) -> Iterator[Row]:
    X = case(Shape(8, 20, n, 4, "tilted"), 0).X
    whole = _against_one_fit(f"n = {n:,}, d = 8, K = 20", X, 20, repeats)
    yield whole
    yield whole[0], "ours on a tenth", whole[2], fastest([lambda: SpadesMixture().fit(X[: n // 10])], repeats)[0], ""


def _wide(widths: list[int], rows: int) -> Iterator[Row]:
    for d in widths:
        X = case(Shape(d, 8, max(200, rows // 200), 12, "round"), 0).X
        yield _against_one_fit(f"n = {len(X):,}, d = {d}, K = 8", X, 8, 1)


def _birch(path: Path, repeats: int) -> Iterator[Row]:
    yield _against_one_fit("birch1", pd.read_csv(path).drop(columns="label").to_numpy(float), 100, repeats)
