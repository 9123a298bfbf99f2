"""Fit the coefficients of the rule for clusters to generated groups, and tell what each feature adds.

Each set is joined as its true labels say. Every pair that is judged on the way is an example, and the coefficients are
those under which whole sets are likeliest to be judged right. No chance enters, so each run prints the same.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import torch
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits
from torch.nn.functional import logsigmoid
from tqdm import tqdm

from spades_torch import SpadesMixture
from spades_torch.clusters import grouping, rule
from spades_torch.clusters.features.groups import Features, Groups
from spades_torch.fitting import conclusion, plan

from . import figures, messy, shapes
from .labelled import crossed
from .mixtures import Case
from .result import Result, panels, text

Coefficients = dict[str, dict[str, float]]

_ALIKE = 0.5  # the cosine between two groups' counts of true labels, above which they are one
_LABELLED = 0.3  # a group with a smaller share of labelled rows is clutter, and no example
_RIDGE = 0.02
# A set costs at most the logarithm of the first. Where classes touch, a pair costs at most that of the second.
_HOPELESS_SET, _HOPELESS_PAIR = 0.02, 0.1
_TOUCHING = ("crowds", "digits", "swarms")  # kinds whose number of groups cannot be had. A pair counts by its rows.
_BINS = [0.1, 0.3, 0.5, 0.7, 0.9]


def generator(kind: str) -> Callable[[int], Iterator[Case]]:
    return (
        messy.suite if kind == "messy" else next(getattr(m, kind) for m in (shapes, figures, messy) if hasattr(m, kind))
    )


def run(kinds: dict[str, list[float]], start: Coefficients) -> Result:
    """`kinds` gives the number of seeds of each generator, and the weight of each of its sets.

    One more seed of each is held out, for what the features add and for the calibration.
    """
    sets = [(kind, seed) for kind, (seeds, _) in kinds.items() for seed in range(int(seeds) + 1)]
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        table = pd.DataFrame(
            {
                "kind": kind,
                "set": f"{kind} {seed} {i}",
                "held": seed == kinds[kind][0],
                "weight": kinds[kind][1],
                **pair,
            }
            for kind, seed in tqdm(sets)
            for i, data in enumerate(generator(kind)(seed))
            for pair in judged(data)
        )
        seen, held = table[~table.held], table[table.held]
        found = fitted(seen, start)
        without = {
            name: fitted(seen, {why: _less(own, name) for why, own in start.items()}) for name in Features._fields[1:]
        }
    losses = pd.Series(
        {name: float(_loss(held)(_matrix(own)) - _loss(held)(_matrix(found))) for name, own in without.items()}
    )
    held = held[~held.kind.isin(_TOUCHING)]
    chances = (torch.tensor(held[[*Features._fields]].to_numpy()) @ _matrix(found).T).logsumexp(1).sigmoid().numpy()
    reliability = held.assign(chance=chances).groupby(np.digitize(chances, _BINS))[["chance", "different"]].mean()
    figure, (left, right) = panels(2)
    losses.sort_values().plot.barh(ax=left, xlabel="held-out loss without the feature")
    reliability.plot("chance", "different", ax=right, style="o-", xlim=(0, 1), ylim=(0, 1))
    return Result(
        table, figure, f"{text(losses.to_frame('loss').T)}\n\n{text(reliability.T)}\n\nCOEFFICIENTS = {found}"
    )


def _less(terms: dict[str, float], name: str) -> dict[str, float]:
    return {other: value for other, value in terms.items() if other != name}


def judged(data: Case) -> Iterator[dict[str, Any]]:
    """The features of each pair that is judged if the true labels decide, and whether they part it."""
    with (
        mock.patch.object(grouping, "Groups", wraps=Groups) as asked,
        mock.patch.object(plan, "to_model", wraps=conclusion.to_model) as concluded,
    ):
        fit = SpadesMixture().fit(data.X)
    if fit.n_components_ == 1:
        return
    components = conclusion.order_of(*concluded.call_args.args)[fit.predict(data.X)]
    table, sizes = crossed(data, components, fit.n_components_)[0], np.bincount(components, minlength=fit.n_components_)
    groups, pairs = Groups(*asked.call_args.args), {}

    def judge(joint: int) -> float:
        sides = groups.owners == groups.ends[:, joint, None]
        first, second = counts = sides @ table
        different = bool(first @ second < _ALIKE * np.linalg.norm(first) * np.linalg.norm(second))
        if (counts.sum(1) > _LABELLED * (sides @ sizes)).all():
            share = counts.sum(1).min() / table.sum()
            pairs[sides.tobytes()] = (
                len(set(groups.owners)),
                groups.features(joint)._asdict() | {"different": different, "share": share},
            )
        return 2.0 * different

    count = rule.tree_of(groups, judge).n_clusters
    yield from (pair for left, pair in pairs.values() if left >= count)  # later ones are joined in any case


def fitted(pairs: pd.DataFrame, start: Coefficients) -> Coefficients:
    """With the reasons and the features of `start`."""
    loss, used = _loss(pairs), _matrix({why: dict.fromkeys(own, 1.0) for why, own in start.items()}) > 0

    def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
        free = torch.tensor(values, requires_grad=True)
        total = loss(torch.zeros(used.shape).double().masked_scatter(used, free)) + _RIDGE * free.square().sum()
        return total.item(), torch.autograd.grad(total, free)[0].numpy()

    found = _matrix(start)
    found[used] = torch.from_numpy(minimize(objective, found[used].numpy(), jac=True, method="BFGS").x.round(1))
    rows = map(Features._make, found.tolist())
    return {why: {name: getattr(row, name) for name in own} for (why, own), row in zip(start.items(), rows)}


def _matrix(coefficients: Coefficients) -> torch.Tensor:
    """(reasons, features)."""
    return torch.from_numpy(
        np.array([[own.get(name, 0.0) for name in Features._fields] for own in coefficients.values()], float)
    )


def _loss(pairs: pd.DataFrame) -> Callable[[torch.Tensor], torch.Tensor]:
    features, signs = (
        torch.tensor(pairs[[*Features._fields]].to_numpy()),
        torch.tensor(2.0 * pairs.different.to_numpy() - 1),
    )
    sets, touching = torch.tensor(pd.factorize(pairs.set)[0]), torch.tensor(pairs.kind.isin(_TOUCHING).to_numpy())
    of_sets = torch.tensor(pairs.groupby("set", sort=False).weight.first().to_numpy(float))
    of_pairs = torch.tensor((pairs.weight * pairs.share).to_numpy()) * touching

    def loss(reasons: torch.Tensor) -> torch.Tensor:
        right = logsigmoid(signs * (features @ reasons.T).logsumexp(1))
        wholes = torch.zeros_like(of_sets).index_add(0, sets, right * ~touching)
        return -of_sets @ (wholes.exp() + _HOPELESS_SET).log() - of_pairs @ (right.exp() + _HOPELESS_PAIR).log()

    return loss
