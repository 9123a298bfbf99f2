"""Describe each cluster by its own rows, as they were recorded."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from numpy import ndarray

from ...columns.bends import Circle
from ...data.arrays import on_array
from ...estimators.mixture import model_of
from ..outcome import Outcome

_MOST_ROWS = 20_000
_ROWS_PER_CLUSTER = 200  # at least, so that a rare cluster is described and drawn too
_TELLING = 1.0  # in standard deviations; a column that differs less from the other rows is not worth naming
_MOST_TRAITS = 3
_MOST_PAIRS = 4
_CANDIDATE_COLUMNS = 12
_WORTH_A_PANEL = 0.02  # of all the separation that there could be


@dataclass(frozen=True)
class Profiles:
    rows: ndarray  # a sample without outliers, (m, d)
    labels: ndarray  # (m,)
    counts: ndarray  # (C,): of all rows
    shares: ndarray  # (C,): of all the weight
    means: ndarray  # (C, d); NaN where a cluster has no value
    variances: ndarray

    @classmethod
    def of(cls, outcome: Outcome) -> "Profiles":
        outliers = outcome.outliers
        labels, weights = outcome.verdicts["cluster"].to_numpy(), outcome.table.weights
        count = model_of(outcome.fit).lineage.issued
        counts, mass = np.bincount(labels, minlength=count), np.bincount(labels, weights, count)
        chance = np.maximum(_MOST_ROWS / len(labels), _ROWS_PER_CLUSTER / np.maximum(counts, 1))
        drawn = np.random.default_rng(0).random(len(labels), np.float32) < chance.astype(np.float32)[labels]
        chosen = np.flatnonzero(drawn & ~outliers if not outliers.all() else drawn)
        rows = np.asarray(outcome.table.values[chosen], float)
        own_weights = np.ones(len(chosen)) if weights is None else weights[chosen]
        means, variances = _moments(rows, labels[chosen], own_weights, count)
        for j, bend in model_of(outcome.fit).warp.bends.items():
            if isinstance(bend, Circle):  # the plain mean of 350° and 10° points the wrong way
                middles, variances[:, j : j + 1] = _moments(
                    on_array(bend.forward, rows[:, [j]]), labels[chosen], own_weights, count
                )
                means[:, j : j + 1] = on_array(bend.inverse, middles)
        return cls(rows, labels[chosen], counts, mass / max(mass.sum(), 1e-300), means, variances)

    @property
    def sizes(self) -> ndarray:
        """For each row, how many of its cluster are in the sample, (m,)."""
        return np.bincount(self.labels)[self.labels]

    def contrasts(self) -> ndarray:
        """How far each cluster's mean is from the other clusters', in standard deviations, (C, d)."""
        others = self.shares * (1 - np.eye(len(self.shares)))
        others /= np.maximum(others.sum(1, keepdims=True), 1e-300)
        means, variances = self._filled()
        rest = others @ means
        rest_variances = others @ (variances + means**2) - rest**2
        contrasts = (means - rest) / np.sqrt(np.maximum(variances + rest_variances, 1e-12) / 2)
        return contrasts * (others.any(1) & (self.counts > 0))[:, None]

    def traits(self, names: list[str]) -> list[str]:
        """For each cluster, the columns that set it apart, such as "high CD4, low CD8"."""
        described = []
        for contrast in self.contrasts():
            top = np.argsort(-np.abs(contrast), kind="stable")[:_MOST_TRAITS]
            told = [f"{'high' if contrast[j] > 0 else 'low'} {names[j]}" for j in top if abs(contrast[j]) > _TELLING]
            described.append(", ".join(told) or "no single column")
        return described

    def telling_columns(self, most: int) -> list[int]:
        """The columns that set clusters apart best: in the table's order if that is all of them, else best first."""
        strength = np.sqrt(self.shares) @ np.minimum(np.abs(self.contrasts()), 4 * _TELLING)
        best = np.argsort(-strength.round(6), kind="stable")[:most].tolist()
        return best if most < len(strength) else sorted(best)

    def telling_pairs(self) -> tuple[list[tuple[int, int]], float]:
        """Pairs of columns, each the best at parting the clusters that the earlier pairs leave mixed; and how mixed
        the first leaves them, from 0 to 1."""
        pairs = list(combinations(sorted(self.telling_columns(_CANDIDATE_COLUMNS)), 2))
        (means, variances), (one, other) = self._filled(), np.triu_indices(len(self.shares), 1)
        weights = np.sqrt(self.shares[one] * self.shares[other])
        weights /= max(weights.sum(), 1e-300)
        gaps = {
            j: (means[one, j] - means[other, j]) ** 2 / (variances[one, j] + variances[other, j] + 1e-12)
            for j in set().union(*pairs)
        }
        overlaps = np.array([np.exp(-(gaps[i] + gaps[j]) / 8) for i, j in pairs])
        mixed, chosen = np.ones(len(weights)), list[tuple[int, int]]()
        while len(chosen) < _MOST_PAIRS:
            gains = np.maximum(mixed - overlaps, 0) @ weights
            if chosen and gains.max() < _WORTH_A_PANEL:
                break
            chosen.append(pairs[gains.argmax()])
            mixed = np.minimum(mixed, overlaps[gains.argmax()])
        return chosen, float(overlaps[pairs.index(chosen[0])] @ weights)

    def _filled(self) -> tuple[ndarray, ndarray]:
        """Means and variances in standard units, with the overall mean where a cluster has no value."""
        table = pd.DataFrame(self.rows)
        centre, scale = table.mean().to_numpy(), table.std(ddof=0).replace(0, 1).to_numpy()
        return np.nan_to_num((self.means - centre) / scale), np.nan_to_num(self.variances / scale**2)


def _moments(rows: ndarray, labels: ndarray, weights: ndarray, count: int) -> tuple[ndarray, ndarray]:
    means, variances = np.full((2, count, rows.shape[1]), np.nan)
    for cluster in np.unique(labels):
        own = rows[labels == cluster]
        mass = np.isfinite(own) * (weights[labels == cluster, None] + 1e-300)
        total = np.where(mass.any(0), mass.sum(0), np.nan)
        means[cluster] = np.nansum(mass * own, 0) / total
        variances[cluster] = np.nansum(mass * (own - means[cluster]) ** 2, 0) / total
    return means, variances
