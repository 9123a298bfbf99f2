"""A plain density to measure against in many columns: k-means groups whose covariances are drawn towards a target.

The target has a component's own variances and the correlations that all share. K and the target's weight are chosen
on a fifth of the rows.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.linalg import solve_triangular
from scipy.special import logsumexp, softmax
from sklearn.cluster import KMeans

_VARIANCE_ROWS = 8  # the shared variances count as this many rows in each component
_SIZES, _ROWS_EACH = (1, 2, 4, 8, 16, 32, 64), 8
_WIDEST_EM, _STEPS = 100, 4  # in more columns EM moves no row


class Yardstick(NamedTuple):
    weights: ndarray
    means: ndarray
    covariances: ndarray

    @classmethod
    def fit(cls, X: ndarray) -> "Yardstick":
        (inner, check), d = np.split(X, [len(X) * 4 // 5]), X.shape[1]
        steps = _STEPS if d <= _WIDEST_EM else 0
        settings = [(k, rows) for k in _SIZES if k <= max(1, len(inner) / _ROWS_EACH) for rows in (d, 5 * d)]
        scores = [trimmed_mean(_of_size(inner, k, rows, steps).score_samples(check)) for k, rows in settings]
        k, rows = settings[np.argmax(scores)]
        return _of_size(X, k, rows, 3 * steps)

    def log_joint(self, X: ndarray) -> ndarray:
        columns = []
        for weight, mean, covariance in zip(*self):
            factor = np.linalg.cholesky(covariance)
            z = solve_triangular(factor, (X - mean).T, lower=True)
            columns.append(np.log(weight) - (z * z).sum(0) / 2 - np.log(np.diag(factor) * np.sqrt(2 * np.pi)).sum())
        return np.transpose(columns)

    def score_samples(self, X: ndarray) -> ndarray:
        return logsumexp(self.log_joint(X), 1)


def trimmed_mean(scores: ndarray) -> float:
    """Without the worst 1% of the rows, so that one gross error does not decide."""
    return float(np.sort(scores)[len(scores) // 100 :].mean())


def _of_size(X: ndarray, k: int, target_rows: float, steps: int) -> Yardstick:
    shares = np.eye(k)[KMeans(k, n_init=1, max_iter=15, random_state=0).fit_predict(X)]
    for _ in range(steps):
        shares = softmax(_maximise(X, shares, target_rows).log_joint(X), 1)
    return _maximise(X, shares, target_rows)


def _maximise(X: ndarray, shares: ndarray, target_rows: float) -> Yardstick:
    (n, d), shares = X.shape, shares[:, shares.sum(0) > 1.5]
    counts = shares.sum(0)
    means = shares.T @ X / counts[:, None]
    roots = [(X[share > 1e-4] - mean) * np.sqrt(share[share > 1e-4, None]) for share, mean in zip(shares.T, means)]
    scatters = np.array([root.T @ root for root in roots])

    own = np.einsum("jaa->ja", scatters)
    usual = own.sum(0) / n + 1e-9 * X.var(0)
    volumes = ((own / usual).mean(1) + 1) / (counts + 1)
    widths = np.sqrt((own + _VARIANCE_ROWS * volumes[:, None] * usual) / (counts[:, None] + _VARIANCE_ROWS))
    scales, pull = widths[:, :, None] * widths[:, None], min(1, d / n) ** 2
    correlation = (1 - pull) * (scatters / scales).sum(0) / n + (pull + 1e-9) * np.eye(d)
    covariances = (scatters + target_rows * scales * correlation) / (counts + target_rows)[:, None, None]
    return Yardstick(counts / counts.sum(), means, covariances)
