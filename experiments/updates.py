"""Ten batches against one fit, with a group that comes late; and how `typicality` ranks a group that it never saw."""

import warnings
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from sklearn.ensemble import IsolationForest
from sklearn.metrics import adjusted_rand_score, roc_auc_score
from sklearn.neighbors import LocalOutlierFactor
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from spades_torch import SpadesMixture

from . import messy
from .labelled import tables
from .measuring import measure
from .mixtures import Case, Shape, case
from .result import Result, panels, text
from .yardstick import trimmed_mean

_MOST_ROWS, _BATCHES = 6000, 10
_MADE_UP = ("labelled", "shapes")  # the suites of a folder that are mostly generated
_LEAST_SHARE = 0.04  # of the group that comes late, if any is so large


def run(folder: str | None, seeds: list[int], kinds: list[str], widths: list[int], long_run: int) -> Result:
    sets = [("gaussian", s, case(Shape(d, 5, 5000, 6, "tilted"), 50 + s)) for s in seeds for d in widths]
    sets += [("messy", s, messy.case(kind, 2 + 3 * (s % 2), 5, 5000, 50 + s)) for s in seeds for kind in kinds]
    real = [(family, data) for family, data in tables(folder) if family not in _MADE_UP]
    sets += [("measured" if family == "measured" else "wild", s, data) for s in seeds for family, data in real]
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        table = pd.DataFrame(
            [{"suite": suite, "data": data.name, **_measured(data, s)} for suite, s, data in tqdm(sets)]
        )
        note = _cost_of_a_late_batch(long_run)

    figure, (ax,) = panels(1)
    for suite, part in table.groupby("suite"):
        ax.scatter(part.density_gain, part.ari_gain, s=14, label=suite)
    ax.set(xlabel="nats a row for each column, less one fit's", ylabel="ARI less one fit's")
    ax.legend()
    close = table.assign(ari_close=table.ari_gain > -0.03, density_close=table.density_gain > -0.02)
    close["calibrated"] = table.under_5_percent.between(0.03, 0.07)
    close["calibrated_after_updates"] = table.under_5_percent_after_updates.between(0.03, 0.07)
    return Result(table, figure, f"{text(close.drop(columns='data').groupby('suite').mean().T)}\n\n{note}")


def _measured(data: Case, seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    train, test = np.split(order := rng.permutation(len(data.X))[:_MOST_ROWS], [len(order) * 4 // 5])
    sizes = np.bincount(data.labels[data.labels >= 0])
    late = data.labels == rng.choice(np.flatnonzero(sizes >= min(_LEAST_SHARE * sizes.sum(), sizes.max())))
    turns = _dealt(late[train])

    first = data.X[train[turns == 0]]
    fit = SpadesMixture().partial_fit(first)
    labels, counts = fit.predict_cluster(first), [fit.n_clusters_]
    faultless = np.where(late[test], -1, fit.predict_cluster(data.X[test]))  # with no old row renumbered
    for turn in range(1, _BATCHES):
        counts.append(fit.partial_fit(data.X[train[turns == turn]]).n_clusters_)

    one, X, y, before = SpadesMixture().fit(data.X[train]), data.X[test], data.labels[test], counts[_BATCHES // 2 - 1]
    guesses = fit.predict_cluster(X), one.predict_cluster(X), faultless, fit.with_clusters(None).predict_cluster(X)
    aris = [adjusted_rand_score(y[y >= 0], guess[y >= 0]) for guess in guesses]
    return {
        "first_rows": len(first),
        "ari_gain": aris[0] - aris[1],
        "ari_gain_if_faultless": aris[2] - aris[1],
        "ari_gain_if_regrouped": aris[3] - aris[1],
        "density_gain": (trimmed_mean(fit.score_samples(X)) - trimmed_mean(one.score_samples(X))) / X.shape[1],
        "kept": (fit.predict_cluster(first) == labels).mean(),
        "found": float((fit.predict_cluster(data.X[late]) >= before).mean() > 0.5),
        "found_alone": float(_has_own_cluster(fit.predict_cluster(data.X), late)),
        "alone_in_one_fit": float(_has_own_cluster(one.predict_cluster(data.X), late)),
        "added_for_nothing": float(before > counts[0]),
        "under_5_percent_after_updates": (fit.typicality(X[y >= 0]) < 0.05).mean(),
        **_after_a_plain_fit(data.X[train], turns, late[train]),
        **_ranked(data.X[train[~late[train]]], X[(y >= 0) & ~late[test]], data.X[late][:_MOST_ROWS]),
    }


def _after_a_plain_fit(X: ndarray, turns: ndarray, late: ndarray) -> dict[str, float]:
    """As the command does it: `fit` on the first five batches, and one update, with the `late` group or without.

    A large update has the other five. A small one has the last, and the late rows of the last two.
    """
    early = turns < _BATCHES // 2
    fit, found = SpadesMixture().fit(X[early]), {}
    for size, batch in {"large": ~early, "small": turns + late >= _BATCHES - 1}.items():
        grown, same = (deepcopy(fit).partial_fit(X[rows]) for rows in (batch, batch & ~late))
        found[f"found_by_a_{size}_update"] = float((grown.predict_cluster(X[late]) >= fit.n_clusters_).mean() > 0.5)
        found[f"kept_by_a_{size}_update"] = (grown.predict_cluster(X[early]) == fit.predict_cluster(X[early])).mean()
        found[f"added_by_a_{size}_update"] = float(same.n_clusters_ > fit.n_clusters_)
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
    return (
        f"The last tenth of {count} batches take {seconds[-1 - count // 10 :].mean() / seconds[1]:.2f} times the time "
        f"of the second, and {megabytes[-1]:.0f} MB against {megabytes[1]:.0f}. K ends at {fit.n_components_} of 6."
    )
