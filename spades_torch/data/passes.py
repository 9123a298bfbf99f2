"""A fit as a series of passes over the rows.

A `Plan` says which `Pass` it needs next. `run` drives a plan with a plain loop, and `spades_torch.lightning`
drives the same plan with epochs, devices and processes.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

from torch import Tensor

from .arrays import full_precision
from .tally import Tally

State = dict[str, Any]  # tensors and plain types only


class Pass(ABC):
    """Sums over rows, whose result depends neither on their order nor on how they are batched or shared out."""

    def __init__(self) -> None:
        self.tally, self.dim = Tally(), 0

    def update(self, rows: Tensor, weights: Tensor) -> None:
        if not len(rows):
            return
        if self.dim not in (0, rows.shape[1]):
            raise ValueError(f"A batch has {rows.shape[1]} columns, but earlier ones had {self.dim}.")
        self.tally, self.dim = self.tally.join(Tally.of(weights)), rows.shape[1]
        if not weights.all():
            rows, weights = rows[weights > 0], weights[weights > 0]
        if len(rows):
            with full_precision():
                self._add(rows, weights)

    def export(self) -> State:
        """This process's sums, for `merge` in another."""
        return {"tally": tuple(self.tally), "dim": self.dim, **(self._export() if self.tally.weight else {})}

    def merge(self, state: State) -> None:
        self.tally, self.dim = self.tally.join(Tally(*state["tally"])), self.dim or state["dim"]
        if Tally(*state["tally"]).weight:
            self._merge(state)

    @abstractmethod
    def _add(self, rows: Tensor, weights: Tensor) -> None: ...

    @abstractmethod
    def _export(self) -> State: ...

    @abstractmethod
    def _merge(self, state: State) -> None: ...


class Plan(ABC):
    """A fit in progress. Each kind keeps what it has learnt in a dataclass, which `export` turns into plain types."""

    takes_gaps = False  # whether rows may hold NaN

    def __init__(self) -> None:
        self.tally = Tally()  # of the first pass

    @property
    @abstractmethod
    def done(self) -> bool: ...

    @property
    @abstractmethod
    def has_result(self) -> bool:
        """Whether `conclude` could deliver something already."""

    def absorb(self, finished: Pass) -> None:
        if self.tally.rows not in (0, finished.tally.rows):
            raise ValueError(
                f"The data gave {self.tally.rows} rows on the first pass and {finished.tally.rows} on a later one. "
                "This fit reads them more than once: use a loader that can be restarted and gives the same rows."
            )
        finished.tally.check()
        self.tally = self.tally if self.tally.rows else finished.tally
        with full_precision():
            self._advance(finished)

    def export(self) -> State:
        """For a checkpoint or another process."""
        return {"tally": tuple(self.tally), **self._export()}

    def restore(self, saved: State) -> None:
        self.tally = Tally(*saved.get("tally", ()))
        self._restore(saved)

    @abstractmethod
    def _export(self) -> State: ...

    @abstractmethod
    def _restore(self, saved: State) -> None: ...

    def metrics(self) -> dict[str, float]:
        """Figures worth logging after a pass."""
        return {"rows": float(self.tally.rows)}

    @abstractmethod
    def next_pass(self) -> Pass: ...

    @abstractmethod
    def _advance(self, finished: Pass) -> None: ...

    @abstractmethod
    def conclude(self) -> None:
        """Put the result into the estimator."""


def run(plan: Plan, batches: Iterable[tuple[Tensor, Tensor]]) -> None:
    while not plan.done:
        current = plan.next_pass()
        for rows, weights in batches:
            current.update(rows, weights)
        plan.absorb(current)
    plan.conclude()
