"""Ten batches against one fit, with a group that comes late; and how `typicality` ranks a group that it never saw."""

import warnings
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from sklearn.ensemble import IsolationForest
from sklearn.metrics import adjusted_rand_score, roc_auc_score
from sklearn.neighbors import LocalOutlierFactor
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from spades_torch import SpadesMixture, load

from . import messy
from .labelled import real_tables
from .measuring import measure
from .mixtures import Case, Shape, case
from .result import Result, panels, text
from .yardstick import trimmed_mean

_MOST_ROWS, _BATCHES = 6000, 10
_LEAST_SHARE = 0.04  # of the group that comes late, if any is so large


def run(
    folder: str | None, suites: list[str], seeds: list[int], kinds: list[str], widths: list[int], long_run: int
) -> Result:
    sets = [("gaussian", s, case(Shape(d, 5, 5000, 6, "tilted"), 50 + s)) for s in seeds for d in widths]
    sets += [("messy", s, messy.case(kind, 2 + 3 * (s % 2), 5, 5000, 50 + s)) for s in seeds for kind in kinds]
    sets += [(suite, s, data) for suite, data in real_tables(folder, suites) for s in seeds]
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        table = pd.DataFrame(
            [{"suite": suite, "data": data.name, **_measured(data, s)} for suite, s, data in tqdm(sets)]
        )
        note = _cost_of_a_late_batch(long_run)

    figure, (ax,) = panels(1)
    for suite, part in table.groupby("suite"):
        ax.scatter(part.density_gain_after_load, part.ari_gain_after_load, s=14, label=suite)
    ax.set(xlabel="nats a row for each column, less one fit's", ylabel="ARI less one fit's")
    ax.set_title("An update after a load without rows")
    ax.legend()
    means = table.drop(columns="data").groupby("suite").mean()
    return Result(table, figure, f"{text(means.T)}\n\n{note}")


def _measured(data: Case, seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    train, test = np.split(order := rng.permutation(len(data.X))[:_MOST_ROWS], [len(order) * 4 // 5])
    sizes = np.bincount(data.labels[data.labels >= 0])
    late = data.labels == rng.choice(np.flatnonzero(sizes >= min(_LEAST_SHARE * sizes.sum(), sizes.max())))
    turns = _dealt(late[train])

    rows, X, y, first = data.X[train], data.X[test], data.labels[test], data.X[train[turns == 0]]
    fit, seconds, half = SpadesMixture(), 0.0, _BATCHES // 2
    for turn in range(_BATCHES):
        start = perf_counter()
        fit.partial_fit(rows[turns == turn])
        seconds += perf_counter() - start
        if turn == 0:
            labels = fit.predict_cluster(first)
        if turn == half - 1:  # nothing has been new so far
            now, issued = fit.predict_cluster(first), fit.lineage_.cluster.max()
            kept = {"kept": (now == labels).mean(), "kept_or_child": _descend_from(now, labels, fit.lineage_).mean()}

    start, one = perf_counter(), SpadesMixture().fit(rows)
    seconds /= perf_counter() - start
    with TemporaryDirectory() as scratch:
        SpadesMixture().fit(rows[: len(rows) // 2]).save(f"{scratch}/m.json")
        reloaded = load(f"{scratch}/m.json").partial_fit(rows[len(rows) // 2 :])

    fits = (one, fit, reloaded)
    aris = [adjusted_rand_score(y[y >= 0], each.predict_cluster(X[y >= 0])) for each in fits]
    densities = [trimmed_mean(each.score_samples(X)) / X.shape[1] for each in fits]
    isolated = _has_own_cluster(one.predict_cluster(rows), late[train])
    return {
        "ari_gain": aris[1] - aris[0],
        "density_gain": densities[1] - densities[0],
        "ari_gain_after_load": aris[2] - aris[0],
        "density_gain_after_load": densities[2] - densities[0],
        **kept,
        "isolated_by_one_fit": float(isolated),
        "found_if_isolated": float((fit.predict_cluster(data.X[late]) > issued).mean() > 0.5) if isolated else np.nan,
        "time_over_one_fit": seconds,
        "under_5_percent_after_updates": (fit.typicality(X[y >= 0]) < 0.05).mean(),
        **_ranked(data.X[train[~late[train]]], X[(y >= 0) & ~late[test]], data.X[late][:_MOST_ROWS]),
    }


def _descend_from(now: ndarray, before: ndarray, lineage: pd.DataFrame) -> ndarray:
    """Whether each row's cluster is its earlier one, or has split from that."""
    found = now == before
    for split in lineage[lineage.event == "split"][::-1].itertuples():
        now = np.where(now == split.cluster, split.relative, now)
        found |= now == before
    return found


def _dealt(late: ndarray) -> ndarray:
    """Each row's batch. The late rows go round the second half of the batches, and the others round all."""
    return np.where(late, _BATCHES - 1 - late.cumsum() % (_BATCHES // 2), (~late).cumsum() % _BATCHES)


def _has_own_cluster(labels: ndarray, group: ndarray) -> bool:
    """Whether one cluster holds most of the group, and little else."""
    home = labels == np.bincount(labels[group]).argmax()
    return home[group].mean() > 0.5 and group[home].mean() > 0.5


def _ranked(train: ndarray, usual: ndarray, strange: ndarray) -> dict[str, float]:
    """The peers get standardised columns, with the mean in any gaps."""
    rows, truth = np.r_[usual, strange], np.arange(len(usual) + len(strange)) < len(usual)
    typicality = SpadesMixture().fit(train).typicality(rows)
    found = {"under_5_percent": (typicality[truth] < 0.05).mean(), "auc": roc_auc_score(truth, typicality)}
    known, asked = (np.nan_to_num((X - np.nanmean(train, 0)) / np.nanstd(train, 0).clip(1e-300)) for X in (train, rows))
    peers = {"auc_of_forest": IsolationForest(random_state=0), "auc_of_lof": LocalOutlierFactor(novelty=True)}
    return found | {name: roc_auc_score(truth, peer.fit(known).score_samples(asked)) for name, peer in peers.items()}


def _cost_of_a_late_batch(count: int) -> str:
    batches, fit = np.split(case(Shape(8, 6, 1000 * count, 6, "tilted"), 0).X, count), SpadesMixture()
    costs = [measure(lambda batch=batch: fit.partial_fit(batch)) for batch in batches]  # type: ignore[misc]
    seconds, megabytes = (np.array([cost[part] for cost in costs]) for part in (1, 2))
    later = seconds[count // 2 :].mean() / seconds[1]
    return (
        f"Batch {count} takes {seconds[-1] / seconds[1]:.2f} times the time of the second, and {megabytes[-1]:.0f} MB "
        f"against {megabytes[1]:.0f}. With its searches, the later half takes {later:.2f} times on average. "
        f"K ends at {fit.n_components_} of 6."
    )
