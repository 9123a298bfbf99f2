"""Groups as they come in measured data: each is one hill, but none is Gaussian, or the table hides them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import expit

from .mixtures import Case, Shape, truth

_SIZES = [(2, 1, 3000), (2, 5, 4000), (5, 8, 8000), (10, 4, 3000)]  # columns, groups and rows
# Groups with long tails or lost values must lie farther apart than six widths to stay distinct.
_GAPS = {"heavy": 8, "skewed": 7, "curved": 9, "gaps": 7, "zeros": 7, "clipped": 8, "repeats": 7}


class Groups(NamedTuple):
    """Tilted Gaussians, which each kind spoils in its own way."""

    centres: ndarray  # each row's, (n, d)
    roots: ndarray  # (n, d, d)
    labels: ndarray
    rng: np.random.Generator

    def placed(self, z: ndarray | None = None) -> ndarray:
        return self.centres + np.einsum("nij,nj->ni", self.roots, self.noise() if z is None else z)

    def noise(self, width: int | None = None) -> ndarray:
        return self.rng.normal(size=(len(self.labels), width or self.centres.shape[1]))

    def standardised(self) -> ndarray:
        X = self.placed()
        return (X - X.mean(0)) / X.std(0)


def _skewed(g: Groups) -> ndarray:
    sides = g.rng.choice([-1, 1], (g.labels.max() + 1, g.centres.shape[1]))[g.labels]
    return g.placed(sides * (g.rng.gamma(2, size=sides.shape) - 2) / np.sqrt(2))


def _curved(g: Groups) -> ndarray:
    z = g.noise()
    z[:, -1] = 0.5 * z[:, -1] + 0.6 * (z[:, 0] ** 2 - 1)
    return g.placed(z)


def _counts(g: Groups) -> ndarray:
    rates = (0.7 * (g.centres - g.centres.min(0)) + 1) ** 2
    return g.rng.poisson(rates * g.rng.gamma(100, 0.01, rates.shape)).astype(float)


def _factors(g: Groups) -> ndarray:
    width = 20 * g.centres.shape[1]
    basis = np.linalg.qr(g.rng.normal(size=(width, g.centres.shape[1])))[0]
    X = 2 * g.centres @ basis.T + 0.3 * g.noise(width)
    for group in np.unique(g.labels):
        X[g.labels == group] += g.noise(4)[g.labels == group] @ g.rng.normal(size=(4, width)) * 3 / np.sqrt(width)
    return X


def _gaps(g: Groups) -> ndarray:
    hidden = g.rng.random(g.centres.shape) < 0.15
    return np.where(hidden & ~hidden.all(1, keepdims=True), np.nan, g.placed())


KINDS: dict[str, Callable[[Groups], ndarray]] = {
    "heavy": lambda g: g.placed(g.noise() / np.sqrt(g.rng.chisquare(3, (len(g.labels), 1)) / 3)),
    "skewed": _skewed,
    "lognormal": lambda g: np.exp(1.5 * (X := g.placed()) / X.std(0)),
    "flat": lambda g: g.placed(np.sqrt(3) * g.rng.uniform(-1, 1, g.centres.shape)),
    "curved": _curved,
    "clutter": Groups.placed,
    "idle": lambda g: np.c_[(X := g.placed()), X.std() * g.noise(25)],
    "counts": _counts,
    "shares": lambda g: expit(1.3 * g.standardised()),
    "zeros": lambda g: np.c_[g.placed(), g.rng.gamma(3, size=len(g.labels)) * (g.rng.random(len(g.labels)) > 1 / 3)],
    "clipped": lambda g: (X := g.placed()).clip(*np.quantile(X, [0.15, 0.95], axis=0)),
    "repeats": Groups.placed,
    "factors": _factors,
    "gaps": _gaps,
}


def case(kind: str, d: int, k: int, n: int, seed: int) -> Case:
    """Label −1 marks clutter."""
    rng = np.random.default_rng(seed)
    source = truth(Shape(d, k, n, _GAPS.get(kind, 6), "tilted"), rng)
    labels = rng.choice(k, n, p=source.weights)
    X = KINDS[kind](Groups(source.means[labels], source.factors[labels], labels, rng))
    if kind == "clutter":
        labels = np.where(rng.random(n) < 0.25, -1, labels)
        X = np.where(labels[:, None] < 0, rng.uniform(X.min(0) - 3, X.max(0) + 3, X.shape), X)
    if kind == "repeats":
        copied = np.arange(n // 10).repeat(rng.integers(1, 20, n // 10))
        X, labels = X[copied], labels[copied]
    return Case(f"d{d}k{k}-{kind}", X, labels, None)


def cluttered(seed: int) -> Iterator[Case]:
    """A few groups in clutter, which is as faint beside them as a wide cluster would be."""
    return (case("clutter", d, k, 2500, 1000 * seed + 600 + d) for d, k in ((2, 3), (3, 2), (4, 3), (5, 4)))


def suite(seed: int) -> Iterator[Case]:
    """Every kind but `gaps`, which no peer accepts. One group with zeros could fairly be called two."""
    cases = [(kind, *size) for kind in KINDS if kind != "gaps" for size in _SIZES]
    for i, (kind, d, k, n) in enumerate(cases):
        yield case(kind, d, max(k, 2) if kind == "zeros" else k, n, 1000 * seed + 700 + i)
