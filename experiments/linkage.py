"""Fit the coefficients of the rule for clusters, and score each family of real sets by a rule made without it."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy.special import expit
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from spades_torch import SpadesMixture
from spades_torch.clusters.features.groups import Steps, joined
from spades_torch.clusters.rule import COEFFICIENTS, Coefficients, as_matrix

from . import figures, messy, shapes
from .examples import Example
from .labelled import agreement, tables, with_few_groups
from .mixtures import Case
from .result import Result, panels, text
from .training import fitted

GENERATED: dict[str, Callable[[int], Iterator[Case]]] = {
    "messy": messy.suite,
    "cluttered": messy.cluttered,
    **{made.__name__: made for made in (shapes.hills, shapes.gaussians, shapes.handfuls, shapes.lattices)},
    **{made.__name__: made for made in (shapes.embeddings, shapes.windows, shapes.sheets, shapes.rods)},
    **{made.__name__: made for made in (figures.curves, figures.threads, figures.plateaus, figures.crosses)},
    **{made.__name__: made for made in (figures.populations, figures.tags, figures.amounts, figures.specks)},
}
_BINS = [0, 0.1, 0.3, 0.5, 0.7, 0.9, 1]


def run(
    folder: str | None, weights: dict[str, float], generated: dict[str, int], start: Coefficients, steps: int, seed: int
) -> Result:
    """`weights` are those of each set of a family, or of any `other_family`. `generated` holds numbers of seeds."""
    real = list(tables(folder))
    made = [
        (name, data) for name, count in generated.items() for each in range(count) for data in GENERATED[name](each)
    ]
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        found = (Example.of(family, data, family in GENERATED) for family, data in tqdm(real + made, "fitting"))
        examples = [example for example in found if example]
        heeded = np.array([weights.get(example.family, weights["other_family"]) for example in examples], float)
        families = np.array([example.family for example in examples])
        whole = fitted(examples, heeded, start, steps, seed)
        rules = {
            family: fitted(examples, heeded * (families != family), start, steps, seed)
            for family in tqdm(dict(real), "learning")
        }
        table = pd.DataFrame([_scored(family, data, rules[family]) for family, data in tqdm(real, "scoring")])
        few = [_scored(family, part, rules[family]) for family, data in real for part in with_few_groups(data)]

    paths = [(each, joined(each.groups, as_matrix(rules.get(each.family, whole)))) for each in examples]
    right = pd.DataFrame([(each.family, 1 + (path.log_odds > 0).sum() == each.k) for each, path in paths])
    reliability = _reliability(paths)
    figure, (ax,) = panels(1)
    for kind, part in reliability.groupby("data"):
        ax.plot(part.probability, part.different, "o-", label=kind)
    ax.plot([0, 1], [0, 1], ":", color="gray")
    ax.set(xlabel="a join's probability", ylabel="share of the joins whose sides differ")
    ax.legend(frameon=False)
    parts = [text(table), text(table.groupby("family")[["ari", "ari_told"]].mean())] if real else []
    parts += [text(pd.DataFrame(few).groupby("groups")[["clusters", "ari", "ari_told"]].mean())] if few else []
    parts += [text(right.groupby(0).mean().set_axis(["right count"], axis=1)), text(reliability)]
    return Result(table if real else reliability, figure, "\n\n".join([*parts, f"COEFFICIENTS = {whole}"]))


def _scored(family: str, data: Case, rule: Coefficients) -> dict[str, Any]:
    with mock.patch.dict(COEFFICIENTS, rule):
        fit = SpadesMixture().fit(data.X)
        told = (
            fit.with_clusters(data.k) if data.k <= fit.n_components_ else SpadesMixture(n_clusters=data.k).fit(data.X)
        )
    ari, ari_told = (agreement(data, each.predict_cluster(data.X)) for each in (fit, told))
    found = {"k": fit.n_components_, "clusters": fit.n_clusters_, "groups": data.k, "ari": ari, "ari_told": ari_told}
    return {"family": family, "data": data.name, **found}


def _reliability(paths: list[tuple[Example, Steps]]) -> pd.DataFrame:
    """How often the sides of a join hold different reference groups, by its probability."""
    joins = pd.DataFrame(
        [
            ("generated" if example.generated else "real", probability, different)
            for example, path in paths
            for probability, different in zip(expit(path.log_odds), example.different(path))
        ],
        columns=["data", "probability", "different"],
    )
    bins = joins.groupby(["data", np.digitize(joins.probability, _BINS[1:-1])])
    return bins.mean().assign(joins=bins.size()).droplevel(1).reset_index()
