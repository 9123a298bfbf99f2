"""The passes of a mixture fit.

Data with few enough distinct rows take one pass and are searched whole. Larger data take
  1. a uniform sample, on which a pilot mixture is fitted;
  2. a sample that favours what the pilot finds rare, on which the search runs;
  3. if that search suspects a component that it cannot confirm, one more sample that favours it;
  4. EM steps over all rows, one a pass.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from ..data.arrays import as_seed, check_choice, check_count
from ..data.batches import Batches
from ..data.passes import Pass, Plan, State
from ..data.sampling import Sample, repeats
from .em import CRITERIA, Criterion, Fit, Problem
from .frame import Frame
from .gaussians import Gaussians, join
from .labelling import outlines
from .ladder import climb
from .modes import group
from .rows import Rows
from .search import Search
from .structures import STRUCTURES
from .sweeps import Expectation, importance

MAX_COLUMNS = 4096
_MOST_PASSES = 100
_PASS_TOLERANCE = 1e-4  # nats a row; a tenth of scikit-learn's default
_ROWS_PER_COMPONENT = 400  # the second sample grows to this, up to four times the first


@dataclass(frozen=True)
class Settings:
    n_components: int | None = None
    max_components: int | None = None
    covariance_type: str = "auto"
    criterion: str = "bic"
    sample_size: int = 32768
    seed: int = 0
    spades: bool = True  # off only in the benchmark that measures what the SPADES step adds

    def __post_init__(self) -> None:
        for name in ("n_components", "max_components"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        check_count("sample_size", self.sample_size, least=100)
        check_choice("covariance_type", self.covariance_type, ("auto", *STRUCTURES))
        check_choice("criterion", self.criterion, CRITERIA)
        if self.n_components and self.max_components and self.n_components > self.max_components:
            raise ValueError(f"n_components={self.n_components} exceeds max_components={self.max_components}.")


class MixturePlan(Plan):
    """Once a search has run, `state` holds its `frame`, `mixture`, `structure`, `clusters` and scores."""

    def __init__(self, settings: Settings, deliver: Callable[[State], None], report: Callable[[str], None]) -> None:
        super().__init__()
        self.settings, self.deliver, self.report = settings, deliver, report

    def next_pass(self) -> Pass:
        state, settings = self.state, self.settings
        if state["stage"] == "start":
            self.report("reading the rows")
            return _Survey(settings.sample_size, settings.seed)
        frame = Frame.from_tensors(state["frame"])
        if state["stage"] == "em":
            self.report(f"EM pass {state['passes'] + 1} over all rows")
            return Expectation(frame, Gaussians.from_tensors(state["mixture"]))
        self.report("sampling rare regions")
        mixture, least = Gaussians.from_tensors(state["guide"]), settings.sample_size
        size = min(max(least, min(self.tally.rows // 10, 2 * least), _ROWS_PER_COMPONENT * len(mixture)), 4 * least)
        # The seed stays the same, because the buckets are those of its hashes.
        weight_of = repeats(state["buckets"], self.tally.weight / self.tally.rows)
        return Sample(size, settings.seed, importance(frame, mixture, state["rare_below"], weight_of))

    def _advance(self, finished: Pass) -> None:
        with _one_blas_thread():
            if isinstance(finished, Expectation):
                self._step(finished)
            else:
                assert isinstance(finished, Sample)
                self._search(finished)

    def _search(self, sample: Sample) -> None:
        state, settings = self.state, self.settings
        frame, problem = _problem(sample, settings)
        fixed = settings.n_components
        if fixed and fixed > len(problem.rows):
            raise ValueError(f"n_components={fixed} is more than the {len(problem.rows)} distinct rows in the data.")
        # Searching past a limit and then merging places components better than stopping at it.
        limit = fixed or settings.max_components
        search = Search(problem, 2 * limit + 4 if limit else len(problem.rows), settings.seed, self.report)
        pilot = state["stage"] == "start" and not sample.complete
        fit = search.run(self._carried_over(frame), spades=settings.spades and not pilot)
        state["capped"] = bool(limit and not fixed and len(fit) > limit)
        if limit and (fixed or state["capped"]):
            fit = search.resize(fit, limit)
        suspects = search.with_suspects(fit) if state["stage"] == "resample" and not sample.complete else None
        again = pilot or suspects is not None
        clusters = group(fit.mixture, fit.moments.evidence)
        borders = None if pilot else outlines(problem, fit.mixture, clusters)
        shift = 2 * problem.criterion.n * frame.log_volume
        scored = [f for f in problem.record.values() if len(f) == fixed or not (fixed or (limit and len(f) > limit))]
        state.update(
            stage="done" if sample.complete else "resample" if pilot else "confirm" if again else "em",
            frame=frame.to_tensors(),
            mixture=fit.mixture.to_tensors(),
            structure=fit.structure.name,
            clusters=[part.tolist() for part in clusters],
            outlines=None if borders is None else borders.to_tensors(),
            score=fit.score + shift,
            candidates=[(len(f), f.structure.name, f.score + shift) for f in sorted(scored)],
            path=search.path,
            log_likelihood=float(fit.moments.likelihoods[0]) / problem.criterion.n - frame.log_volume,
            outliers=max(0.0, problem.criterion.n - float(fit.moments.counts.sum())),
            converged=fit.converged and sample.complete,
            passes=0,
            guide=(suspects or fit.mixture).to_tensors() if again else None,
            buckets=state.get("buckets", sample.buckets) if again else None,
            rare_below=_rare_below(problem.rows, fit) if again else None,
        )

    def _carried_over(self, frame: Frame) -> Gaussians | None:
        """The mixture that guided this sample, in this sample's frame."""
        if self.state["stage"] == "start":
            return None
        old, pilot = Frame.from_tensors(self.state["frame"]), Gaussians.from_tensors(self.state["guide"])
        if old.kept.tolist() != frame.kept.tolist():
            return None
        ratio, shift = (old.scale / frame.scale)[old.kept], ((old.centre - frame.centre) / frame.scale)[old.kept]
        scale = ratio[:, None] * ratio if pilot.dense else ratio**2
        return pilot.with_covariances(pilot.distinct_covariances * scale, pilot.means * ratio + shift)

    def _step(self, sweep: Expectation) -> None:
        state, frame, moments, n = self.state, sweep.frame, sweep.moments(), self.tally.n
        structure = STRUCTURES[state["structure"]]
        log_likelihood = float(moments.likelihoods[0]) / n - frame.log_volume
        converged = state["passes"] > 0 and log_likelihood - state["log_likelihood"] < _PASS_TOLERANCE
        # Scores from the sample are estimates: keep their differences, and anchor them at the exact one.
        shift = (
            Criterion(self.settings.criterion, n).score(moments, structure) + 2 * n * frame.log_volume - state["score"]
        )
        state.update(
            score=state["score"] + shift,
            candidates=[(k, name, score + shift) for k, name, score in state["candidates"]],
            log_likelihood=log_likelihood,
            outliers=max(0.0, n - float(moments.counts.sum())),
            converged=converged,
            passes=state["passes"] + 1,
        )
        if converged or state["passes"] >= _MOST_PASSES:
            state["stage"] = "done"
        else:
            state["mixture"] = structure.maximise(moments, frame.limits).to_tensors()

    def metrics(self) -> dict[str, float]:
        figures = {"log_likelihood": self.state["log_likelihood"], self.settings.criterion: self.state["score"]}
        return {**super().metrics(), "n_components": float(len(self.state["mixture"]["weights"])), **figures}

    def conclude(self) -> None:
        with _one_blas_thread():
            self.deliver(self.state)


class _Survey(Sample):
    """The first pass, which refuses data that are too wide before it holds any."""

    def _add(self, rows: Tensor, weights: Tensor) -> None:
        check_width(rows.shape[1])
        super()._add(rows, weights)


def check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise ValueError(
            f"The data have {columns} columns, and the limit is {MAX_COLUMNS}. "
            "Choose fewer, or reduce them first, for instance by PCA."
        )


def _problem(sample: Sample, settings: Settings) -> tuple[Frame, Problem]:
    rows, weights, inflation = sample.result()
    n = sample.tally.n
    if not sample.complete:
        weights = weights * inflation
        if sample.importance is None:
            # A uniform sample of distinct rows cannot tell how much weight it missed. The pilot takes it as it is.
            weights, inflation = weights.clamp(max=20 * weights.median()), torch.full_like(inflation, n / len(rows))
    weights = weights * (n / weights.sum())
    named = settings.covariance_type
    frame = Frame.of(rows, weights, drop_collinear=named == "auto" or STRUCTURES[named].dense)
    if named != "auto":
        structures = [STRUCTURES[named]]
    elif frame.dim == 1:  # where the other three repeat these two
        structures = [STRUCTURES["tied"], STRUCTURES["full"]]
    else:  # a column that was left out has no width, so nothing is round
        structures = [s for s in STRUCTURES.values() if frame.dim == sample.dim or not s.round]
    z = frame.standardise(rows)
    # This order survives shuffled rows, swapped columns and new units, and with it so do the random seeds.
    order = z.square().sum(1).float().argsort(stable=True)
    near = order[frame.is_near(z)[order]]
    held = Rows.of(z, weights, inflation, float(frame.background))[near if len(near) > 1 else order]
    return frame, Problem(held, frame.limits, structures, Criterion(settings.criterion, n))


def _rare_below(rows: Rows, fit: Fit) -> float:
    """The log-density that all but 15% of the rows exceed."""
    density, order = rows.log_density(fit.mixture).sort()
    below = rows.weights[order].cumsum(0)
    return float(density[torch.searchsorted(below, 0.15 * below[-1])])


def multiscale_pool(X: Any, sample_weight: Any, max_components: int | None, random_state: Any) -> tuple[Tensor, Tensor]:
    """Means and covariances (matrices, or variances) of every level of the ladder, in the user's units."""
    settings = Settings(max_components=max_components, seed=as_seed(random_state))
    sample = _Survey(settings.sample_size, settings.seed)
    for rows, weights in Batches(X, sample_weight):
        sample.update(rows, weights)
    sample.tally.check()
    with _one_blas_thread():
        frame, problem = _problem(sample, settings)
        levels = climb(problem, np.random.default_rng(settings.seed), max_components or len(problem.rows))
    pool = join([frame.restore(level.mixture, level.structure)[0] for level in levels])
    return problem.rows.tensor(pool.means), problem.rows.tensor(pool.covariances)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def _one_blas_thread() -> AbstractContextManager:
    """NumPy sees only small matrices here, and its idle BLAS threads would spin on the cores that the kernels need."""
    return _controller().select(internal_api="openblas").limit(limits=1)
