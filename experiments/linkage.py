"""Fit the coefficients of the rule for clusters, and score each family of real sets by a rule made without it."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from spades_torch import SpadesMixture
from spades_torch.clusters.rule import COEFFICIENTS, Coefficients, log_odds

from . import figures, messy, shapes
from .examples import Example, Path
from .labelled import agreement, tables
from .mixtures import Case
from .result import Result, panels, text
from .training import Lesson, fitted

GENERATED: dict[str, Callable[[int], Iterator[Case]]] = {
    "messy": messy.suite,
    **{made.__name__: made for made in (shapes.hills, shapes.gaussians, shapes.lattices)},
    **{made.__name__: made for made in (shapes.embeddings, shapes.voices)},
    **{made.__name__: made for made in (figures.curves, figures.threads, figures.plateaus, figures.crosses)},
    **{made.__name__: made for made in (figures.populations, figures.tags, figures.amounts, figures.specks)},
}
_BINS = [0, 0.1, 0.3, 0.5, 0.7, 0.9, 1]


def run(folder: str | None, weights: dict[str, float], generated: dict[str, int], rounds: int) -> Result:
    """`weights` are those of each set of a family, or of any `other_family`. `generated` holds numbers of seeds."""
    real = list(tables(folder))
    made = [
        (name, data) for name, seeds in generated.items() for seed in range(seeds) for data in GENERATED[name](seed)
    ]
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        examples = [found for case in tqdm(real + made, "fitting") if (found := Example.of(*case))]
        whole, lessons = learn(examples, weights, rounds)
        rules = {
            family: fitted([lesson for lesson in lessons if lesson.path.example.family != family], whole)
            for family in dict(real)
        }
        table = pd.DataFrame([_scored(family, data, rules[family]) for family, data in tqdm(real, "scoring")])
        paths = [follow(example, rules.get(example.family, whole)) for example in examples]

    right = pd.DataFrame([(path.example.family, path.tree.n_clusters == path.example.k) for path in paths])
    reliability = _reliability(paths)
    figure, (ax,) = panels(1)
    for kind, part in reliability.groupby("data"):
        ax.plot(part.probability, part.different, "o-", label=kind)
    ax.plot([0, 1], [0, 1], ":", color="gray")
    ax.set(xlabel="a join's probability", ylabel="share of the joins whose sides differ")
    ax.legend(frameon=False)
    parts = [text(table), text(table.groupby("family")[["ari", "ari_told"]].mean())] if real else []
    parts += [text(right.groupby(0).mean().set_axis(["right count"], axis=1)), text(reliability)]
    return Result(table if real else reliability, figure, "\n\n".join([*parts, f"COEFFICIENTS = {whole}"]))


def learn(examples: list[Example], weights: dict[str, float], rounds: int) -> tuple[Coefficients, list[Lesson]]:
    """Each round joins by the last round's rule, starting from the present one, and learns from the last two rounds."""
    rule, lessons = COEFFICIENTS, list[Lesson]()
    for _ in tqdm(range(rounds), "learning"):
        lessons = lessons[-len(examples) :] + [
            Lesson(follow(each, rule), weights.get(each.family, weights["other_family"]), each.family in GENERATED)
            for each in examples
        ]
        rule = fitted(lessons, rule)
    return rule, lessons


def follow(example: Example, rule: Coefficients) -> Path:
    return Path.of(example, lambda features: log_odds(features, rule))


def _scored(family: str, data: Case, rule: Coefficients) -> dict[str, Any]:
    with mock.patch.dict(COEFFICIENTS, rule):
        fit = SpadesMixture().fit(data.X)
        told = (
            fit.with_clusters(data.k) if data.k <= fit.n_components_ else SpadesMixture(n_clusters=data.k).fit(data.X)
        )
    ari, ari_told = (agreement(data, each.predict_cluster(data.X)) for each in (fit, told))
    found = {"k": fit.n_components_, "clusters": fit.n_clusters_, "groups": data.k, "ari": ari, "ari_told": ari_told}
    return {"family": family, "data": data.name, **found}


def _reliability(paths: list[Path]) -> pd.DataFrame:
    """How often the sides of a join hold different reference groups, by its probability."""
    joins = pd.DataFrame(
        [
            ("generated" if path.example.family in GENERATED else "real", join.probability, different > 0.5)
            for path in paths
            for join, different in zip(path.tree.joins, path.different[path.joined])
        ],
        columns=["data", "probability", "different"],
    )
    bins = joins.groupby(["data", np.digitize(joins.probability, _BINS[1:-1])])
    return bins.mean().assign(joins=bins.size()).droplevel(1).reset_index()
