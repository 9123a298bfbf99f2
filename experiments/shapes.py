"""Generated groups that test a rule for clusters: single hills, lattices, few rows, long shapes and embeddings."""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial.distance import pdist
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

from .mixtures import Case, Shape, case, truth

HILLS = ("gaussian", "student", "skewed", "uniform")
_HILL_WIDTHS = (1, 2, 3, 5, 10, 20, 50, 200)


def hill(kind: str, d: int, n: int, rng: np.random.Generator) -> Case:
    """One group. Half of them are tilted."""
    draws = {
        "gaussian": lambda: rng.normal(size=(n, d)),
        "student": lambda: rng.normal(size=(n, d)) / np.sqrt(rng.chisquare(4, (n, 1)) / 4),
        "skewed": lambda: rng.gamma(2, size=(n, d)) if rng.random() < 0.5 else rng.lognormal(0, 0.7, (n, d)),
        "uniform": lambda: rng.uniform(size=(n, d)),
    }
    X = draws[kind]()
    return Case(f"d{d}-{kind}", X @ rng.normal(size=(d, d)) if rng.random() < 0.5 else X, np.zeros(n, int), None)


def hills(seed: int) -> Iterator[Case]:
    rng = np.random.default_rng(seed)
    return (hill(kind, d, int(rng.choice([60, 150, 300, 1000, 3000])), rng) for kind in HILLS for d in _HILL_WIDTHS)


def sheets(seed: int) -> Iterator[Case]:
    """One or two hills that span only a few directions of many columns, so that links cross any cut seldom."""
    rng = np.random.default_rng(seed)
    for kind, k, rank in itertools.product(HILLS[1:], (1, 2), (3, 8)):
        rows, d = int(rng.choice([300, 1000, 2000])), int(rng.choice([16, 30, 60]))
        labels, latents = np.arange(k).repeat(rows), np.vstack([hill(kind, rank, rows, rng).X for _ in range(k)])
        X = latents / latents.std() @ rng.normal(size=(rank, d)) / rank**0.5 + 0.3 * rng.normal(size=(k * rows, d))
        yield Case(f"d{d}k{k}-{kind}", X + 2 * rng.normal(size=(k, d))[labels], labels, None)


def rods(seed: int) -> Iterator[Case]:
    """Body measurements: all grow with one size, which varies far more than the groups' proportions differ."""
    rng = np.random.default_rng(seed)
    for d, rows in ((2, 150), (3, 60), (4, 100), (5, 50), (8, 80)):
        labels = np.arange(rng.integers(1, min(d, 4) + 1)).repeat(rows)
        sizes = rng.uniform(30, 80) * (rng.beta(2, 2, len(labels)) + 0.5)
        growth, *across = np.linalg.qr(np.c_[np.ones(d), rng.normal(size=(d, d - 1))])[0].T
        proportions = growth + np.vstack([np.zeros(d), *across]) * rng.uniform(4.5, 6) / sizes.mean()
        yield Case("rods", sizes[:, None] * proportions[labels] + rng.normal(size=(len(labels), d)), labels, None)


def stretched(seed: int) -> Iterator[Case]:
    """Gaussian groups, all of which vary far more along a few shared directions than they differ."""
    rng = np.random.default_rng(seed)
    for d, kind in itertools.product((12, 24, 48, 96, 192), ("round", "tilted", "uneven")):
        k, count = int(rng.integers(3, 16)), int(rng.integers(1, min(d // 4, 20) + 1))
        source = truth(shape := Shape(d, k, k * max(80, d), 9, kind), rng)
        closer = source._replace(means=source.means * rng.uniform(9, 14) / pdist(source.means).min())
        X, labels = closer.draw(shape.n, rng)
        directions = np.linalg.qr(rng.normal(size=(d, count)))[0] * rng.uniform(4, 16, count)
        yield Case(shape.name, X + rng.normal(size=(len(X), count)) @ directions.T, labels, None)


def lattice(seed: int, gap: float = 3.5, rows: int = 300) -> Case:
    """15 Gaussians on a triangular lattice, neighbours `gap` widths apart."""
    centres = gap * np.array([(i + j % 2 / 2, j * np.sqrt(3) / 2) for i in range(5) for j in range(3)])
    labels = np.arange(15).repeat(rows)
    return Case("lattice", centres[labels] + np.random.default_rng(seed).normal(size=(len(labels), 2)), labels, None)


def lattices(seed: int) -> Iterator[Case]:
    rng = np.random.default_rng(seed)
    return (lattice(int(rng.integers(2**31)), rng.uniform(3.4, 3.8), int(rng.integers(250, 400))) for _ in range(5))


def gaussians(seed: int) -> Iterator[Case]:
    """Few rows, and groups that touch."""
    rng = np.random.default_rng(seed)
    for d in (1, 2, 3, 5, 10, 20):
        for rows, gap, kind in ((50, 4, "uneven"), (100, 4.5, "tilted"), (400, 3.7, "round"), (600, 5, "uneven")):
            k = int(rng.integers(2, 9))
            yield case(Shape(d, k, k * max(rows, 8 * d), gap, kind), int(rng.integers(2**31)))


def handfuls(seed: int) -> Iterator[Case]:
    """Small tables: groups of a few dozen rows or fewer, each with a shape of its own, and well apart."""
    rng = np.random.default_rng(seed)
    for d, rows in itertools.product((3, 5, 7, 10, 16), (12, 25, 50)):
        k, gap, kind = int(rng.integers(2, 9)), rng.uniform(5, 9), str(rng.choice(["uneven", "tilted"]))
        yield case(Shape(d, k, k * rows, gap, kind), int(rng.integers(2**31)))


def embeddings(seed: int) -> Iterator[Case]:
    """Many columns, with groups of a few rows to some hundreds."""
    rng = np.random.default_rng(seed)
    for d, k, most in ((128, 10, 10), (256, 60, 10), (64, 30, 150), (128, 40, 60)):
        labels = np.arange(k).repeat(np.geomspace(int(rng.integers(5, 11)), most, k).astype(int))
        yield Case(f"d{d}k{k}-embedded", _scattered(rng.normal(size=(k, d))[labels], rng), labels, None)


def voices(seed: int) -> Iterator[Case]:
    """Groups within groups: speakers, each with many utterances of a few like rows. The speakers are the clusters."""
    rng = np.random.default_rng(seed)
    for d in (64, 128):
        k, utterances = int(rng.integers(2, 9)), int(rng.integers(60, 120))
        speakers, own = rng.integers(k, size=utterances), np.arange(utterances).repeat(rng.integers(3, 25, utterances))
        centres = rng.normal(size=(k, d))[speakers] + rng.uniform(0.7, 1.1) * rng.normal(size=(utterances, d))
        yield Case(f"d{d}k{k}-voices", _scattered(centres[own], rng), speakers[own], None)


def windows(seed: int) -> Iterator[Case]:
    """Embeddings of windows that overlap in time, so that each row has near copies."""
    rng = np.random.default_rng(seed)
    for d in (24, 64, 128):
        k, length, n = int(rng.integers(1, 6)), int(rng.integers(3, 12)), int(rng.integers(500, 1500))
        labels, scales = np.arange(n) * k // n, np.geomspace(1, rng.uniform(0.2, 1), d)
        noise = sliding_window_view(rng.normal(size=(n + length - 1, d)), length, 0).sum(2) / length**0.5
        yield Case(f"d{d}k{k}-windows", (rng.normal(size=(k, d))[labels] + noise) * scales, labels, None)


def _scattered(centres: ndarray, rng: np.random.Generator) -> ndarray:
    X = centres + rng.uniform(0.7, 1.1) * rng.normal(size=centres.shape)
    return X / np.linalg.norm(X, axis=1, keepdims=True) if rng.random() < 0.5 else X


def crowds(seed: int) -> Iterator[Case]:
    """Classes as real tables have them: skewed, bent, along directions of their own, and touching."""
    rng = np.random.default_rng(seed)
    for d in (5, 8, 16, 40, 100):
        k, rank = int(rng.choice([2, 3, 5, 10, 20])), int(rng.integers(2, min(d, 8)))
        sizes = (rng.choice([600, 1500, 3000]) * rng.dirichlet(np.full(k, 6))).astype(int) + 20
        parts = []
        for size, centre in zip(sizes, rng.normal(size=(k, d)) * rng.uniform(4, 8) / np.sqrt(2 * min(d, 16))):
            latents = (rng.gamma(4, size=(size, rank)) - 4) / 2
            bent = np.c_[latents, np.sin(latents @ rng.normal(size=(rank, rank)) / rank**0.5)]
            own = bent @ rng.normal(size=(2 * rank, d)) * rng.uniform(0.4, 1) / rank**0.5
            parts.append(centre + own + rng.uniform(0.5, 1) * rng.normal(size=(size, d)))
        yield Case(f"d{d}k{k}-crowd", np.vstack(parts), np.arange(k).repeat(sizes), None)


def digits(seed: int) -> Iterator[Case]:
    """Leading axes of some of scikit-learn's handwritten digits (Alpaydin and Kaynak 1998)."""
    (X, labels), rng = load_digits(return_X_y=True), np.random.default_rng(seed)
    for d in (4, 6, 10, 20, 40):
        own = np.isin(labels, rng.permutation(10)[: rng.choice([2, 4, 7, 10, 10])])
        own &= rng.random(len(X)) < rng.choice([0.15, 0.4, 1, 1])
        leading = PCA(min(d, own.sum() // 2), svd_solver="full").fit_transform(X[own])
        yield Case(f"d{d}-digits", leading, np.unique(labels[own], return_inverse=True)[1], None)


def knots(seed: int) -> Iterator[Case]:
    """A small, dense group on the slope of a wide one with heavy tails."""
    rng = np.random.default_rng(seed)
    for d in (2, 2, 3):
        n, place = int(rng.choice([2000, 5000])), rng.normal(size=d)
        knot = rng.normal(place / np.linalg.norm(place) * rng.uniform(2, 5), rng.uniform(0.1, 0.25), (n // 20, d))
        yield Case("knot", np.r_[3 * rng.standard_t(5, (n, d)), knot], np.repeat([0, 1], [n, n // 20]), None)


def rays(seed: int) -> Iterator[Case]:
    """Embeddings that were not normalised, so that each group is a ray from the origin."""
    rng = np.random.default_rng(seed)
    for d in (32, 96):
        labels = rng.integers(k := rng.integers(2, 9), size=1200)
        X = rng.normal(size=(k, d))[labels] + rng.normal(size=(1200, d))
        yield Case("rays", X * rng.lognormal(0, rng.uniform(0.4, 1), (1200, 1)), labels, None)


def swarms(seed: int) -> Iterator[Case]:
    """Very many classes of a few rows each, so that one component holds several."""
    rng = np.random.default_rng(seed)
    for d in (30, 100):
        k, rank = int(rng.integers(40, 120)), int(rng.integers(5, 15))
        labels, axes = np.arange(k).repeat(rng.integers(6, 16)), rng.normal(size=(rank, d)) / rank**0.5
        latents = rng.standard_t(6, (k, rank))[labels] + rng.uniform(0.3, 0.6) * rng.normal(size=(len(labels), rank))
        yield Case(f"d{d}k{k}-swarm", latents @ axes + 0.5 * rng.normal(size=(len(labels), d)), labels, None)
