"""The passes of a `Spades` fit, and the choice of its penalty."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

import torch
from torch import Tensor

from ..data.passes import Pass, Plan, State
from ..dictionaries.base import Dictionary
from ..dictionaries.statistics import Statistics
from ..notices import LimitWarning, warn
from . import likelihood
from .aggregation import aggregate
from .bisection import Bisection
from .cross_validation import cross_validate
from .gathering import Count, Gathering
from .objective import Objective
from .partial import partial_fit, sound_atoms
from .penalties import PAPER_PENALTIES, noise_penalties, penalty_weights


@dataclass(frozen=True)
class Tuning:
    penalty: str | Tensor
    n_components: int | None
    nonnegative: bool
    refit: bool
    solver: str
    delta: float
    folds: int
    seed: int

    def uses(self, name: str) -> bool:
        return isinstance(self.penalty, str) and self.penalty == name and self.n_components is None

    def atoms(self, dictionary: Dictionary) -> Dictionary:
        """The atoms that the criterion sees."""
        return sound_atoms(dictionary) if self.uses("partial") else dictionary


class Stage(StrEnum):
    """What the next pass is for."""

    START = "start"
    COUNTED = "counted"  # n is known, and the statistics are next
    DONE = "done"


@dataclass
class Choice:
    """Each (M,)."""

    weights: Tensor  # on the atoms as given
    omega: Tensor  # on the unit-norm scale, like b
    b: Tensor


class SpadesPlan(Plan):
    """One pass. A dictionary that depends on n needs a count first."""

    def __init__(self, dictionary: Dictionary, tuning: Tuning, deliver: Callable[[Choice, float], None]) -> None:
        super().__init__()
        self.dictionary, self.settings, self.deliver = dictionary, tuning, deliver
        self.needs_rows = tuning.uses("auto") and dictionary.is_density
        self.stage = Stage.START
        self.choice: Choice | None = None

    @property
    def done(self) -> bool:
        return self.stage is Stage.DONE

    @property
    def has_result(self) -> bool:
        return self.choice is not None

    def next_pass(self) -> Pass:
        tuning = self.settings
        if self.stage is Stage.START and self.dictionary._needs_sample_size():
            return Count()
        if self.stage is Stage.COUNTED:
            self.dictionary._set_sample_size(self.tally.n)
        folds = tuning.folds if tuning.uses("cv") else 1
        return Gathering(tuning.atoms(self.dictionary), folds, tuning.seed, self.needs_rows)

    def _advance(self, finished: Pass) -> None:
        if isinstance(finished, Gathering):
            self._choose(finished)
        else:
            self.stage = Stage.COUNTED

    def _choose(self, gathered: Gathering) -> None:
        tuning, folds = self.settings, gathered.folds()
        statistics = sum(folds[1:], folds[0])
        if not statistics.mean.isfinite().all():
            j = int((~statistics.mean.isfinite()).nonzero()[0])
            raise ValueError(f"Atom {j} is NaN or infinite at some row of the data.")
        objective = Objective.of(gathered.dictionary, statistics.mean.device, tuning.nonnegative, tuning.solver)
        b = statistics.mean / objective.norms
        if gathered.sample is not None:
            weights, omega = self._on_rows(objective, b, gathered), torch.zeros_like(b)
            if not tuning.refit:
                omega, weights = _penalised_on(objective, b, weights.nonzero()[:, 0])
            elif not (gathered.sample.complete or self.dictionary._estimates) and weights.any():
                weights = objective.refit(b, weights) / objective.norms  # b is of all rows, and not only of the sample
                weights = weights / weights.sum()
        elif tuning.uses("partial"):
            omega, weights = partial_fit(objective, statistics, tuning.refit)
        else:
            omega, weights = self._by_penalty(objective, b, statistics, folds)
            weights = (objective.refit(b, weights) if tuning.refit else weights) / objective.norms
        self.stage, self.choice = Stage.DONE, Choice(weights, omega, b)

    def _on_rows(self, objective: Objective, b: Tensor, gathered: Gathering) -> Tensor:
        assert gathered.sample is not None
        rows, weights, _ = gathered.sample.result()
        n = self.tally.n * float(weights.sum()) / self.tally.weight
        positive = Objective(objective.gram, objective.norms, True, objective.solver)
        if self.dictionary._estimates:
            return aggregate(positive, self.dictionary, b, rows, weights, self.tally.n) / objective.norms
        return likelihood.select(positive, self.dictionary, b, rows, weights, max(n, 1.0))

    def _by_penalty(
        self, objective: Objective, b: Tensor, statistics: Statistics, folds: list[Statistics]
    ) -> tuple[Tensor, Tensor]:
        """ω and the penalised solution λ, both (M,) and on the unit-norm scale."""
        tuning, norms = self.settings, objective.norms
        if tuning.n_components is not None:
            level, weights = _with_size(objective, b, tuning.n_components, tuning.refit)
            return torch.full_like(b, level), weights
        if tuning.uses("cv"):
            point = cross_validate(objective, folds)[0]
            return torch.full_like(b, point.omega), point.weights
        if isinstance(tuning.penalty, Tensor):
            if tuning.penalty.shape not in ((), b.shape):
                raise ValueError(f"penalty has shape {tuple(tuning.penalty.shape)}, but there are {len(b)} atoms.")
            omega = tuning.penalty.to(b).expand_as(b).clone()
        elif tuning.penalty in PAPER_PENALTIES:
            bounds = self.dictionary.sup_norms().to(b) / norms
            omega = penalty_weights(
                tuning.penalty, b, statistics.mean_square / norms**2, bounds, statistics.n, tuning.delta
            )
        else:
            omega = noise_penalties(b, statistics.mean_square / norms**2, self._bounds(norms), statistics.n)
        return omega, objective.solve(b, omega)

    def _bounds(self, norms: Tensor) -> Tensor:
        """L_j where it is known and finite, else 0: "auto" can do without its range term."""
        try:
            return (self.dictionary.sup_norms().to(norms) / norms).nan_to_num(0, 0)
        except NotImplementedError:
            return torch.zeros_like(norms)

    def metrics(self) -> dict[str, float]:
        chosen = {"n_components": float(self.choice.weights.count_nonzero())} if self.choice else {}
        return {**super().metrics(), **chosen}

    def conclude(self) -> None:
        if self.dictionary._needs_sample_size():
            self.dictionary._set_sample_size(self.tally.n)
        assert self.choice
        self.deliver(self.choice, self.tally.n)

    def _export(self) -> State:
        return {"stage": self.stage.value, **(vars(self.choice) if self.choice else {})}

    def _restore(self, saved: State) -> None:
        self.stage = Stage(saved["stage"].replace("weights", "done"))  # formats 1 to 3 had one more stage
        self.choice = Choice(saved["weights"], saved["omega"], saved["b"]) if "b" in saved else None


def _with_size(objective: Objective, b: Tensor, size: int, refit: bool) -> tuple[float, Tensor]:
    """An equal penalty that leaves `size` atoms, and its solution."""
    if size > len(b):
        raise ValueError(f"n_components={size} is more than the {len(b)} atoms of the dictionary.")
    if objective.gram.size * size > 2**24:  # too long a path to hold
        level, found, weights = Bisection(objective, b, 1e-12).one_size(size)
    else:
        path = objective.path(b, size)
        # Of the breakpoints with that many atoms, or else of those nearest to it, the one with the least penalty.
        last = len(path) - 1 - int((path.sizes - size - 0.25).abs().flip(0).argmin())
        level, found, weights = float(path.penalties[last]), int(path.sizes[last]), path.weights[last]
    if found > size:  # tied atoms enter together
        weights = weights.index_fill(0, weights.abs().argsort(descending=True, stable=True)[size:], 0)
    left = int((objective.refit(b, weights) if refit else weights).count_nonzero())
    if left < size:
        warn(f"n_components={size} was asked for, but only {left} atoms get weight.", LimitWarning)
    return level, weights


def _penalised_on(objective: Objective, b: Tensor, support: Tensor) -> tuple[Tensor, Tensor]:
    """The least equal penalty under which no other atom would join `support`, and its weights on the atoms as given."""
    outside = torch.ones_like(b, dtype=torch.bool).index_fill(0, support, False)
    residual = b - objective.gram.times(objective.refit(b, (~outside).double()))
    level = objective.largest_penalty(residual * outside)
    omega = torch.where(outside, 1e6 * float(b.abs().max()), torch.full_like(b, level))
    return torch.full_like(b, level), objective.solve(b, omega) / objective.norms
