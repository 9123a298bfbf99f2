"""What a seed from `SpadesMixture` is worth to EM and to a mixture density network."""

import time
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.mixture import GaussianMixture
from tqdm import tqdm

from spades_torch import SpadesMixture
from spades_torch.nn import MixtureDensityHead

from .measuring import measure
from .mixtures import SUITES, Shape, case, truth
from .result import Result, panels, text


def em(suite: str, cases: Sequence[int] | None, seeds: Sequence[int]) -> Result:
    """scikit-learn's EM from our seed, against its own k-means starts that are told the true K."""
    shapes = SUITES[suite] if cases is None else [SUITES[suite][i] for i in cases]
    SpadesMixture().fit(case(SUITES["tiny"][0], 0).X)
    rows = []
    for seed, shape in tqdm([(seed, shape) for seed in seeds for shape in shapes], unit="case"):
        data = case(shape, 1000 * seed + SUITES[suite].index(shape))
        starts: dict[str, Any] = {
            "our seed": lambda X: SpadesMixture().fit(X).to_sklearn().fit(X),
            "1 k-means start": GaussianMixture(shape.k, random_state=seed).fit,
            "10 k-means starts": GaussianMixture(shape.k, n_init=10, random_state=seed).fit,
        }
        for start, fit in starts.items():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a start that does not converge shows in its score
                model, seconds, _ = measure(partial(fit, data.X))
            quality = {"training": model.score(data.X), "held_out": model.score(data.held_out)}
            rows.append({"case": shape.name, "seed": seed, "start": start, **quality, "seconds": seconds})
    table = pd.DataFrame(rows)
    scores = table.pivot_table(["training", "held_out"], ["case", "seed"], "start", sort=False)
    figure, (ax, clock) = panels(2, 5.6, 4.8)
    summary = {}
    for offset, rival in zip((-0.15, 0.15), list(starts)[1:]):
        gains = {kind: scores[kind]["our seed"] - scores[kind][rival] for kind in ("training", "held_out")}
        ax.scatter(
            gains["held_out"], pd.factorize(scores.index.get_level_values(0))[0] + offset, s=10, label=f"over {rival}"
        )
        for kind, gain in gains.items():
            shares = {"share_above_0.01": (gain > 0.01).mean(), "share_below_-0.005": (gain < -0.005).mean()}
            summary[rival, kind] = {"mean_gain": gain.mean(), "worst": gain.min(), **shares}
    ax.set_yticks(range(len(shapes)), [shape.name for shape in shapes])
    ax.set_xscale("symlog", linthresh=0.01)
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.set_xlabel("held-out gain of our seed, nats a row")
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    times = table.groupby("start", sort=False).seconds.sum()
    clock.barh(times.index, times / times.iloc[0], color="grey")
    clock.set_xlabel("total time, as a multiple of our search and its EM")
    return Result(table, figure, f"{text(pd.DataFrame(summary).T)}\n{text((times / times.iloc[0]).to_frame('time'))}")


def network(seeds: Sequence[int], k: int, n: int, steps: int, drifts: Sequence[float]) -> Result:
    """Targets come from k Gaussians whose weights depend on the input, and whose means move with it by `drift`.

    The default head is told the true k. The seeded one takes its K from the targets alone.
    """
    runs = [(drift, seed) for drift in drifts for seed in seeds]
    table = pd.concat([_train_both(drift, seed, k, n, steps) for drift, seed in tqdm(runs, unit="run")])
    figure, axes = panels(len(drifts))
    for ax, (drift, part) in zip(axes, table.groupby("drift")):
        for start, curves in part.groupby("start"):
            low, middle, high = (curves.groupby("step").held_out.quantile(q) for q in (0, 0.5, 1))
            ax.plot(middle, label=start)
            ax.fill_between(middle.index, low, high, alpha=0.2)
        ax.set(
            xlabel="training step",
            ylabel="held-out log-likelihood, median and range",
            title=f"means drift by {drift:g} widths",
        )
        ax.legend(frameon=False, loc="lower right")
    last = table[table.step == steps]
    ends = last.pivot_table("held_out", ["drift", "seed"], "start")
    gain = (
        (ends.seeded - ends.default).groupby("drift").agg(mean_gain="mean", worst="min", wins=lambda g: (g > 0).sum())
    )
    return Result(table, figure, text(gain.join(last.pivot_table("seconds", "drift", "start").add_suffix("_seconds"))))


def _train_both(drift: float, seed: int, k: int, n: int, steps: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    source, x = truth(Shape(2, k, n, 6, "uneven"), rng), rng.uniform(-1, 1, (2 * n, 2))
    labels = (np.log(source.weights) + x @ rng.normal(size=(2, k)) + rng.gumbel(size=(2 * n, k))).argmax(1)
    noise = rng.normal(size=(2 * n, 2)) + drift * np.sin(2 * x + rng.uniform(0, 6, (k, 2))[labels])
    y = source.means[labels] + np.einsum("nij,nj->ni", source.factors[labels], noise)
    y = (y - y.mean(0)) / y.std(0)  # standardised targets, which the default start expects
    inputs, targets = torch.tensor(x, dtype=torch.float32), torch.tensor(y, dtype=torch.float32)
    rows = []
    for start in ("default", "seeded"):
        torch.manual_seed(seed)
        began, head = time.perf_counter(), MixtureDensityHead(64, 2, k)
        layers = [torch.nn.Linear(2, 64), torch.nn.SiLU(), torch.nn.Linear(64, 64), torch.nn.SiLU()]
        model = torch.nn.Sequential(*layers, head.seed(SpadesMixture().fit(y[:n])) if start == "seeded" else head)
        optimiser = torch.optim.Adam(model.parameters(), 3e-3)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
        for step in range(steps + 1):
            if step % max(1, steps // 20) == 0:
                with torch.no_grad():
                    score = float(model(inputs[n:]).log_prob(targets[n:]).mean())
                rows.append((drift, seed, start, head.n_components, step, score, time.perf_counter() - began))
            batch = torch.randint(n, (256,))
            optimiser.zero_grad()
            (-model(inputs[batch]).log_prob(targets[batch]).mean()).backward()
            optimiser.step()
            schedule.step()
    return pd.DataFrame(rows, columns=["drift", "seed", "start", "components", "step", "held_out", "seconds"])
