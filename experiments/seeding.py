"""What a seed from `SpadesMixture` is worth on real tables: to a flow, to a mixture density network and to EM."""

import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import zuko
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits
from torch import Tensor, nn
from tqdm import tqdm

from spades_torch import SpadesMixture
from spades_torch.neural.mixtures import hidden_layers
from spades_torch.nn import MixtureDensityHead

from . import messy
from .labelled import tables
from .result import Result, panels, text
from .yardstick import trimmed_mean

_MOST_ROWS, _BATCH = 5000, 256
_TARGETS = 2  # the first columns, which a network predicts from the others
_LOOK_EVERY = 10  # steps, and later every tenth of the steps so far
_PATIENCE = 3  # a run that has gone this many times as far as its best step, and 500 steps more, is overfitting
_MORE_TIME = 10
_GAINS = {
    "flow over the mixture": ("flow", "mixture"),
    "flow over a MAF": ("flow", "maf"),
    "flow over a MAF with more time": ("flow", "maf_with_more_time"),
    "head over its start": ("head", "conditional"),
    "head over a default network": ("head", "network"),
    "EM over ten k-means starts": ("em", "em_from_kmeans"),
}

Score = Callable[[Any, Tensor], Tensor]  # from a model and rows to their log-densities


class Split(NamedTuple):
    """Standardised rows: three fifths to learn from, a fifth to choose the step and the rate, and a fifth to score."""

    train: Tensor
    choose: Tensor
    test: Tensor

    @classmethod
    def of(cls, X: np.ndarray, seed: int) -> "Split":
        X = X[np.random.default_rng(seed).permutation(len(X))[:_MOST_ROWS]]
        n = len(X) // 5
        return cls(
            *torch.tensor((X - X[2 * n :].mean(0)) / X[2 * n :].std(0)).float().split([n, n, len(X) - 2 * n])[::-1]
        )


def run(folder: str | None, sets: list[str], seeds: list[int], steps: int, rates: list[float]) -> Result:
    """Each model's learning rate is chosen on a set's first seed. Without a folder, a generated table stands in."""
    found = [data for _, data in tables(folder) if data.name in sets] or [messy.case("curved", 3, 3, 500, 0)]
    rows = []
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        SpadesMixture(covariance_type="blended").fit(messy.case("factors", 3, 3, 300, 0).X)
        for data in tqdm(found, unit="set"):
            tried = {name: list(rates) for name in ("flow", "maf", "head", "network")}
            rows += [{"data": data.name, "seed": s, **_compared(Split.of(data.X, s), s, steps, tried)} for s in seeds]

    table = pd.DataFrame(rows)
    gains = pd.DataFrame({name: table[ours] - table[theirs] for name, (ours, theirs) in _GAINS.items()})
    means = gains.groupby(table.data, sort=False).mean()
    figure, axes = panels(3, 4, 1.2 + 0.3 * len(means))
    for ax, name in zip(axes, np.array(list(_GAINS))[[1, 4, 5]]):
        ax.scatter(gains[name], table.data, s=12)
        ax.axvline(0, color="grey", linewidth=0.8)
        ax.set_xscale("symlog", linthresh=0.1)
        ax.set(title=name, xlabel="held-out gain, nats a row")
        ax.label_outer()
    summary = pd.DataFrame({"mean": gains.mean(), "worst run": gains.min(), "sets ahead": (means > 0).sum()})
    return Result(table, figure, f"{text(means.T)}\n\n{text(summary)}")


def _compared(split: Split, seed: int, steps: int, rates: dict[str, list[float]]) -> dict[str, float]:
    train, test, d = split.train.double().numpy(), split.test.double().numpy(), split.train.shape[1]
    began = time.process_time()
    fit = SpadesMixture(random_state=seed).fit(train)
    search, k = time.process_time() - began, fit.n_components_

    def tuned(name: str, make: Callable[[], nn.Module], score: Score, steps: float, seconds: float) -> pd.DataFrame:
        curves = {rate: _trained(make, score, split, seed, rate, steps, seconds) for rate in rates[name]}
        rates[name] = [max(curves, key=lambda rate: curves[rate].choose.max())]
        return pd.concat(curves.values(), ignore_index=True)

    def network() -> nn.Module:
        return nn.Sequential(hidden_layers(d - _TARGETS, (64, 64)), MixtureDensityHead(64, _TARGETS, k))

    flow = tuned("flow", fit.to_flow, _density, steps, math.inf)
    head = tuned("head", partial(MixtureDensityHead.from_joint, fit, range(_TARGETS, d)), _given, steps, math.inf)
    ours = search + flow.seconds.max()
    maf = tuned("maf", partial(zuko.flows.MAF, d), _density, math.inf, _MORE_TIME * ours)
    return {
        "k": k,
        "mixture": trimmed_mean(fit.score_samples(test)),
        "flow": _chosen(flow),
        "maf": _chosen(maf[maf.seconds <= ours]),
        "maf_with_more_time": _chosen(maf),
        "conditional": head.test[0],
        "head": _chosen(head),
        "network": _chosen(tuned("network", network, _given, math.inf, search + head.seconds.max())),
        "em": trimmed_mean(fit.to_sklearn().fit(train).score_samples(test)),
        "em_from_kmeans": trimmed_mean(GaussianMixture(k, n_init=10, random_state=seed).fit(train).score_samples(test)),
    }


def _density(flow: Any, rows: Tensor) -> Tensor:
    return flow().log_prob(rows)


def _given(network: Any, rows: Tensor) -> Tensor:
    return network(rows[:, _TARGETS:]).log_prob(rows[:, :_TARGETS])


def _chosen(curve: pd.DataFrame) -> float:
    return float(curve.test[curve.choose.idxmax()])


def _trained(
    make: Callable[[], nn.Module], score: Score, split: Split, seed: int, rate: float, steps: float, seconds: float
) -> pd.DataFrame:
    """The scores along one run of Adam. Making the model counts in its time, and scoring it does not."""
    torch.manual_seed(seed)
    began, model = time.process_time(), make()
    optimiser, spent = torch.optim.Adam(model.parameters(), rate), time.process_time() - began
    looks, step, best = [], 0, (-math.inf, 0)
    while True:
        with torch.no_grad():
            choose, test = (trimmed_mean(score(model, rows).nan_to_num(-1e30).numpy()) for rows in split[1:])
        looks.append((spent, choose, test))
        best = max(best, (choose, step))
        if step >= min(steps, _PATIENCE * best[1] + 500) or spent >= seconds:
            return pd.DataFrame(looks, columns=["seconds", "choose", "test"])

        began, more = time.process_time(), int(min(max(_LOOK_EVERY, step // 10), steps - step))
        for _ in range(more):
            optimiser.zero_grad()
            (-score(model, split.train[torch.randint(len(split.train), (_BATCH,))]).mean()).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 100.0)
            optimiser.step()
        spent, step = spent + time.process_time() - began, step + more
