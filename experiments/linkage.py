"""Fit the coefficients of the rule for clusters in many columns, and score each family by a rule made without it."""

import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from tqdm import tqdm

from spades_torch import SpadesMixture
from spades_torch.clusters import grouping
from spades_torch.clusters.cloud import Cloud
from spades_torch.clusters.linkage import COEFFICIENTS, Judge, Linkage
from spades_torch.clusters.tree import Tree
from spades_torch.fitting import conclusion, plan
from spades_torch.fitting.grouping import FEW_COLUMNS

from . import messy, shapes
from .labelled import agreement, tables
from .mixtures import Case
from .result import Result, panels, text

_GENERATED: dict[str, tuple[Callable[[int], Iterator[Case]], float]] = {  # each case's weight against a real set's
    "messy": (messy.suite, 0.25),
    "hills": (shapes.hills, 0.25),
    "gaussians": (shapes.gaussians, 0.1),
    "embeddings": (shapes.embeddings, 0.5),
    "voices": (shapes.voices, 0.5),
}
_PASSED_OVER = 0.1  # the weight of a pair that was compared but not joined
_WRONG_JOIN = 1.5  # times the weight of a wrong split: any one join ends a cluster, and a split may yet be mended
_SHARPNESS = 10  # turns the cosine between two groups' labels into the chance that they are one


class Example(NamedTuple):
    family: str
    weight: float
    case: Case
    cloud: Cloud
    counts: ndarray
    links: ndarray
    components: ndarray  # each row's


class Pairs(NamedTuple):
    features: ndarray
    different: ndarray
    weights: ndarray


def run(folder: str | None, seeds: list[int], families: list[str], rounds: int) -> Result:
    """`families` name generators. Each round joins by the last round's rule, and adds the pairs that it meets."""
    cases = [(family, 1.0, data) for family, data in tables(folder)]
    cases += [
        (name, _GENERATED[name][1], data) for name in families for seed in seeds for data in _GENERATED[name][0](seed)
    ]
    wide = [case for case in cases if case[2].X.shape[1] > FEW_COLUMNS]
    return analyse([example for case in tqdm(wide, unit="set") if (example := _example(*case))], rounds)


def analyse(examples: list[Example], rounds: int) -> Result:
    met = [(example.family, _joined(example, _by_labels(example))[1]) for example in examples]
    for _ in range(rounds):
        judge = _by(_fit([pairs for _, pairs in met]))
        met += [(example.family, _joined(example, judge)[1]) for example in examples]
    real = {example.family for example in examples} - set(_GENERATED)
    rules = {family: _fit([pairs for own, pairs in met if own != family]) for family in real}
    whole = _fit([pairs for _, pairs in met])

    table = pd.DataFrame([_scored(example, rules.get(example.family, whole)) for example in examples])
    summary = table.groupby("family", sort=False)[["ari", "ari_told", "right"]].mean()
    figure, (ax,) = panels(1, 7, 3.8)
    summary[["ari", "ari_told"]].plot.bar(ax=ax, rot=30, xlabel="", ylabel="ARI")
    coefficients = dict(zip(COEFFICIENTS, whole.round(2).tolist()))
    parts = text(table[table.family.isin(real)]), text(summary), f"COEFFICIENTS = {coefficients}"
    return Result(table, figure, "\n\n".join(parts))


def _example(family: str, weight: float, data: Case) -> Example | None:
    """What the rule is given in a fit, or None if it is not asked."""
    with (
        mock.patch.object(grouping, "Linkage", wraps=Linkage) as linkage,
        mock.patch.object(plan, "to_model", wraps=conclusion.to_model) as concluded,
        warnings.catch_warnings(action="ignore"),
    ):
        fit = SpadesMixture().fit(data.X)
    if not linkage.called:
        return None
    (cloud, counts), order = linkage.call_args.args, conclusion.order_of(*concluded.call_args.args)
    return Example(family, weight, data, cloud, counts, cloud.links(), order[fit.predict(data.X)])


def _truth(example: Example, groups: ndarray, pairs: ndarray) -> tuple[ndarray, ndarray]:
    """The chance that each pair holds different reference groups, and how much that matters."""
    known, table = example.case.labels >= 0, np.zeros((len(groups), example.case.labels.max() + 1))
    np.add.at(table, (groups[example.components[known]], example.case.labels[known]), 1)
    first, second = table[pairs.T]
    cosines = (first * second).sum(1) / np.maximum(np.sqrt((first**2).sum(1) * (second**2).sum(1)), 1e-9)
    return expit(_SHARPNESS * (0.5 - cosines)), np.sqrt(table.sum(1)[pairs].min(1))


def _by_labels(example: Example) -> Judge:
    return lambda linkage, pairs: 8 * _truth(example, linkage.groups, pairs)[0] - linkage.features(pairs)[:, 1] / 3


def _by(coefficients: ndarray) -> Judge:
    return lambda linkage, pairs: linkage.features(pairs) @ coefficients


def _joined(example: Example, judge: Judge) -> tuple[Tree, Pairs]:
    asked = []

    def noting(linkage: Linkage, pairs: ndarray) -> ndarray:
        asked.append((pairs, linkage.features(pairs), *_truth(example, linkage.groups, pairs)))
        return judge(linkage, pairs)

    joins = Linkage(example.cloud, example.counts, example.links).joins(noting)
    pairs, features, different, weights = map(np.concatenate, zip(*asked))
    latest = {tuple(sorted(pair)): place for place, pair in enumerate(pairs.tolist())}
    weights[np.delete(np.arange(len(pairs)), [latest[join[:2]] for join in joins])] *= _PASSED_OVER
    weights *= example.weight * min(1, len(joins) / 3) / max(weights.sum(), 1e-9)
    tree = Tree(joins, 1 + sum(join.clarity > 1 for join in joins), np.zeros(len(example.counts), bool))
    return tree, Pairs(features, different, weights)


def _fit(parts: list[Pairs]) -> ndarray:
    features, different, weights = map(np.concatenate, zip(*parts))
    both = np.r_[weights * different * _WRONG_JOIN, weights * (1 - different)]
    model = LogisticRegression(C=1e5 / both.sum(), fit_intercept=False, solver="newton-cholesky")
    return model.fit(np.r_[features, features], np.arange(len(both)) < len(weights), both).coef_[0]


def _scored(example: Example, coefficients: ndarray) -> dict[str, object]:
    tree, data = _joined(example, _by(coefficients))[0], example.case
    ari, told = (
        agreement(data, cut.of_component[example.components])
        for cut in (tree, tree.cut(min(data.k, len(example.counts))))
    )
    found = {
        "k": len(example.counts),
        "clusters": tree.n_clusters,
        "groups": data.k,
        "right": tree.n_clusters == data.k,
    }
    return {"family": example.family, "data": data.name, **found, "ari": ari, "ari_told": told}
