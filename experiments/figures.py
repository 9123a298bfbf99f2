"""Generated groups in a few columns that are far from Gaussian: curves, plateaus, crosses and cell populations."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy import ndarray
from sklearn.datasets import make_circles, make_moons

from .mixtures import Case

Path = Callable[[ndarray, ndarray, int], ndarray]  # from places in [0, 1], their groups and the groups' count, to rows


def _polar(radii: ndarray, angles: ndarray) -> ndarray:
    return radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]


# Neighbouring curves are about 1 apart.
_PATHS: dict[str, Path] = {
    "rings": lambda t, y, k: _polar(y + 1.0, 2 * np.pi * t),
    "arms": lambda t, y, k: _polar(k * (0.4 + 1.2 * t**0.7), 2 * np.pi * (1.2 * t**0.7 + y / k)),
    "moons": lambda t, y, k: 2 * (_polar(np.ones_like(t), np.pi * (t + y)) + np.c_[1.25 * y, y % 2 / 2]),
    "waves": lambda t, y, k: np.c_[8 * t, 0.8 * np.sin(8 * t) + 1.4 * y],
    "bars": lambda t, y, k: np.c_[6 * t + y, y],
}


def _cluttered(name: str, X: ndarray, labels: ndarray, rng: np.random.Generator) -> Case:
    """One case in three gets stray rows, with the label −1."""
    strays = rng.uniform(X.min(0), X.max(0), (len(X) // 12 * (rng.random() < 1 / 3), X.shape[1]))
    return Case(name, np.r_[X, strays], np.r_[labels, np.full(len(strays), -1)], None)


def curves(seed: int) -> Iterator[Case]:
    rng = np.random.default_rng(seed)
    for name, path in _PATHS.items():
        for rows in (200, 1000, 5000):
            k = int(rng.integers(1, 4))
            labels = np.arange(k).repeat(rows)
            X = path(rng.random(len(labels)), labels, k)
            yield _cluttered(name, X + rng.uniform(0.02, 0.11) * rng.normal(size=X.shape), labels, rng)


def crescents(seed: int) -> Iterator[Case]:
    """scikit-learn's two moons and two circles, up to a noise at which they nearly touch."""
    rng = np.random.default_rng(seed)
    for n in (300, 500, 1500):
        X, labels = make_moons(n, noise=rng.uniform(0.05, 0.11), random_state=seed)
        yield Case("moons", X, labels, None)
        X, labels = make_circles(n, noise=rng.uniform(0.04, 0.07), random_state=seed, factor=0.5)
        yield Case("circles", X, labels, None)


def plateaus(seed: int) -> Iterator[Case]:
    """Boxes of unequal sizes and densities, side by side."""
    rng = np.random.default_rng(seed)
    for d, rows in ((1, 400), (2, 150), (2, 400), (2, 400), (2, 1200), (2, 1200), (3, 600)):
        k = int(rng.integers(2, 6))
        sides, labels = rng.uniform(1, 4, (k, d)), np.arange(k).repeat((rows * rng.uniform(0.5, 1.5, k)).astype(int))
        starts = np.cumsum(sides[:, 0] + rng.uniform(0.4, 1, k)) - sides[:, 0]
        X = sides[labels] * rng.random((len(labels), d)) + np.outer(starts[labels], np.eye(d)[0])
        yield _cluttered("boxes", X @ np.linalg.qr(rng.normal(size=(d, d)))[0], labels, rng)


def crosses(seed: int) -> Iterator[Case]:
    """Gaussians that meet, and differ more in shape than in place. Few rows are in doubt, though no valley shows."""
    rng = np.random.default_rng(seed)
    for d, rows in ((2, 150), (3, 50), (3, 200), (4, 60), (6, 100)):
        k = int(rng.integers(2, min(d, 3) + 1))
        labels, axes = np.arange(k).repeat(rows), np.linalg.qr(rng.normal(size=(d, d)))[0][:k]
        along = rng.uniform(5, 12, k)[labels] * (rng.normal(size=len(labels)) + rng.uniform(1, 2, k)[labels])
        noise = rng.uniform(0.6, 2, k)[labels, None] * rng.normal(size=(len(labels), d))
        yield Case("cross", along[:, None] * axes[labels] + noise, labels, None)


def populations(seed: int) -> Iterator[Case]:
    """As in cytometry: each group is low or high in each marker, skewed and long-tailed, and some groups are rare."""
    rng = np.random.default_rng(seed)
    for d, n in ((1, 5000), (2, 3000), (3, 6000), (4, 10_000), (7, 6000), (12, 4000)):
        patterns = np.unique(np.r_[np.eye(2, d, -1), rng.random((d, d)) < 0.4], axis=0)
        shares = rng.permutation(np.geomspace(1, 0.04, len(patterns)))
        labels = rng.choice(len(patterns), n, p=shares / shares.sum())
        widths, skews = rng.uniform(0.6, 1.3, patterns.shape), rng.uniform(-0.3, 0.3, patterns.shape)
        z = rng.normal(size=(n, d)) * np.sqrt(8 / rng.chisquare(8, (n, 1))) + 0.5 * rng.normal(size=(n, 1))
        noise = widths[labels] * np.sinh(np.arcsinh(z) + skews[labels])
        yield Case("cells", rng.uniform(6, 9, d) * patterns[labels] + noise, labels, None)


def tags(seed: int) -> Iterator[Case]:
    """Counts, of which one is high in each group. Their spread grows with their size."""
    rng = np.random.default_rng(seed)
    for k in rng.integers(2, 9, 2):
        labels = rng.integers(k, size=400 * k)
        rates = rng.lognormal(0, 0.5, (len(labels), 1)) * np.where(np.eye(k)[labels], rng.uniform(70, 200), 3)
        yield Case("tags", rng.poisson(rates * rng.gamma(3, 1 / 3, rates.shape)).astype(float), labels, None)


def amounts(seed: int) -> Iterator[Case]:
    """Lognormal groups, as of prices or durations. The largest values are the rarest, so their hill is low and wide."""
    rng = np.random.default_rng(seed)
    for d, n in ((1, 1000), (1, 3000), (1, 8000), (2, 3000)):
        labels, width = (rng.random(n) < rng.uniform(0.02, 0.1)).astype(int), rng.uniform(0.25, 0.5)
        yield Case("amounts", rng.lognormal(rng.uniform(5.5, 7) * width * labels[:, None], width, (n, d)), labels, None)


def threads(seed: int) -> Iterator[Case]:
    """Curves with next to no width, along which the rows thin out, as angles on a circle do."""
    rng = np.random.default_rng(seed)
    for name, path in _PATHS.items():
        k = int(rng.integers(1, 3))
        labels = np.arange(k).repeat(int(rng.integers(400, 1200)))
        steepness = rng.uniform(3, 8)
        X = path(rng.beta(steepness, steepness, len(labels)), labels, k)
        yield Case(name, X + 10 ** rng.uniform(-4, -2) * rng.normal(size=X.shape), labels, None)


def specks(seed: int) -> Iterator[Case]:
    """Groups of a handful of rows, far from each other and from a large one."""
    rng = np.random.default_rng(seed)
    for d in (1, 2, 3, 6, 10, 30):
        k = int(rng.integers(2, 8))
        centres = rng.normal(size=(k, d)) if d > 3 else np.outer(rng.permutation(k), np.eye(d)[0])
        labels = np.arange(k).repeat(np.r_[rng.integers(100, 1500), rng.integers(8, 25, k - 1)])
        X = rng.uniform(12, 40) * centres[labels] / (np.sqrt(d / 2) if d > 3 else 1)
        yield Case("specks", X + rng.uniform(0.5, 1, k)[labels, None] * rng.normal(size=X.shape), labels, None)


def coils(seed: int) -> Iterator[Case]:
    """Curves that run beside each other: the arms of a spiral, and the lines of a fan."""
    rng = np.random.default_rng(seed)
    for rows in (120, 400, 1200):
        labels = np.arange(k := int(rng.integers(2, 5))).repeat(rows)
        t = rng.uniform(0.25, 1, len(labels)) if rng.random() < 0.5 else np.tile(np.linspace(0.25, 1, rows), k)
        turns, noise = rng.uniform(0.8, 2), rng.uniform(0.04, 0.12) * rng.normal(size=(len(labels), 2))
        angles, order = 2 * np.pi * (turns * t + labels / k), rng.permutation(len(labels))
        arms = (k * turns * t)[:, None] * np.c_[np.cos(angles), np.sin(angles)] + noise
        fan = np.c_[10 * t, labels * (0.5 + t) + np.sin(rng.uniform(3, 9) * t)] + noise
        yield from (Case("coils", X[order], labels[order], None) for X in (arms, fan))


def slabs(seed: int) -> Iterator[Case]:
    """Two or three flat groups with a narrow gap between them. Their densities rise along it in opposite ways."""
    rng = np.random.default_rng(seed)
    for rows in (300, 600, 1500):
        labels = np.arange(rng.integers(2, 4)).repeat(rows)
        along = rng.random(len(labels)) ** rng.uniform(0.6, 1)
        across = rng.random(len(labels)) + labels * rng.uniform(1.15, 1.4)
        yield Case("slabs", np.c_[across, rng.uniform(1, 2) * np.where(labels % 2, along, 1 - along)], labels, None)
