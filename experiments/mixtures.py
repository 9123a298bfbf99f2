"""Generated Gaussian mixtures whose number of components is known."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy import ndarray


class Shape(NamedTuple):
    """`gap` is the least Mahalanobis distance between centres.

    Kinds: round (identity covariances), tilted (random ones), uneven (also random sizes and weights), rare (two
    components hold 0.4% each), nested (half are narrow cores inside the others), units (columns on unlike scales).
    """

    d: int
    k: int
    n: int
    gap: float
    kind: str

    @property
    def name(self) -> str:
        return f"d{self.d}k{self.k}-{self.kind}"


class Truth(NamedTuple):
    weights: ndarray
    means: ndarray
    factors: ndarray  # square roots of the covariances
    units: bool

    def draw(self, n: int, rng: np.random.Generator) -> tuple[ndarray, ndarray]:
        """Rows and their components."""
        labels = rng.choice(len(self.weights), n, p=self.weights)
        X = rng.normal(size=(n, self.means.shape[1]))
        for j, (mean, factor) in enumerate(zip(self.means, self.factors)):
            X[labels == j] = mean + X[labels == j] @ factor.T
        return (X * np.geomspace(1e-3, 1e4, X.shape[1]) + 1e3 if self.units else X), labels


_SIZES = [
    (1, 3, 1000), (1, 6, 3000), (2, 1, 1000), (2, 5, 1500), (2, 20, 6000),
    (5, 4, 1500), (5, 12, 5000), (10, 8, 5000), (20, 5, 5000), (40, 4, 8000),
]  # fmt: skip
_HARD = [
    (2, 40, 10000, 5, "uneven"), (2, 60, 12000, 4, "tilted"), (3, 30, 10000, 5, "uneven"), (8, 25, 12000, 6, "uneven"),
    (1, 5, 10000, 7, "rare"), (2, 8, 15000, 6, "rare"), (5, 6, 15000, 7, "rare"),
    (1, 4, 4000, 6, "nested"), (2, 10, 6000, 6, "nested"), (5, 8, 6000, 6, "nested"),
    (2, 6, 10000, 2.8, "tilted"), (4, 8, 10000, 3, "tilted"), (10, 5, 10000, 3, "tilted"),
    (2, 8, 3000, 5, "units"), (4, 10, 5000, 5, "units"), (10, 6, 5000, 5, "units"),
]  # fmt: skip
SUITES = {
    "standard": [Shape(*size, *kind) for size in _SIZES for kind in ((4, "round"), (4, "tilted"), (5, "uneven"))],
    "hard": [Shape(*row) for row in _HARD],
    "tiny": [Shape(2, 3, 300, 6, "tilted")],
}


def truth(shape: Shape, rng: np.random.Generator) -> Truth:
    d, k, n, gap, kind = shape
    weights = np.maximum(rng.dirichlet(np.full(k, 2.0 if kind == "uneven" else 30.0)), max(30, 4 * d) / n)
    if kind == "rare":
        weights[:2] = 0.004
    factors = np.empty((k, d, d))
    for factor in factors:
        factor[:] = np.linalg.qr(rng.normal(size=(d, d)))[0]
        if kind != "round":
            factor *= np.exp(rng.uniform(-0.6, 0.6, d))
        if kind == "uneven":
            factor *= np.exp(rng.uniform(-0.7, 0.7))
    apart = k - k // 2 if kind == "nested" else k
    centres = _spread_out(factors[:apart] @ factors[:apart].transpose(0, 2, 1), gap, rng)
    factors[apart:] *= 0.15
    return Truth(weights / weights.sum(), np.array(centres + centres[: k - apart]), factors, kind == "units")


def _spread_out(covariances: ndarray, gap: float, rng: np.random.Generator) -> list[ndarray]:
    """Throw centres into a cloud that grows a little with every miss, so that they end up closely packed."""
    centres: list[ndarray] = []
    spread = 0.3 * gap
    for own in covariances:
        while True:
            centre = rng.normal(size=len(own)) * spread
            gaps = (
                (centre - m) @ np.linalg.solve((other + own) / 2, centre - m) for m, other in zip(centres, covariances)
            )
            if all(squared >= gap**2 for squared in gaps):
                break
            spread *= 1.01
        centres.append(centre)
    return centres


class Case(NamedTuple):
    name: str
    X: ndarray
    labels: ndarray
    held_out: ndarray | None
    other_labels: tuple[ndarray, ...] = ()  # further references. A negative label marks a row of no group.

    @property
    def k(self) -> int:
        return len(np.unique(self.labels[self.labels >= 0]))


def case(shape: Shape, seed: int) -> Case:
    rng = np.random.default_rng(seed)
    source = truth(shape, rng)
    return Case(shape.name, *source.draw(shape.n, rng), source.draw(5000, rng)[0])


def suite(name: str, seed: int) -> Iterator[Case]:
    first = 1000 * seed + (501 if name == "hard" else 1)
    return (case(shape, first + i) for i, shape in enumerate(SUITES[name]))
