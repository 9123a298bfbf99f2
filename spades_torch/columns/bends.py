"""The maps that take one bounded, skewed or circular column to the whole line. All are written in torch, so that a
distribution that holds them has gradients."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

_SEAM = 1 / 36  # of a circle: on each side of its cut, this much is stretched to fill the rest of the line
_HAIR = 1e-9  # of that stretch; an angle right on the cut counts as this far from it
_BEYOND = 20.0  # on the warped scale: how far past its stand-in a value lies that is beyond a guessed bound
PERIODS = {"degrees": 360.0, "radians": 2 * math.pi}


class Bend(ABC):
    kind: str

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def inverse(self, t: Tensor) -> Tensor: ...

    @abstractmethod
    def log_slope(self, x: Tensor) -> Tensor:
        """log dt/dx."""

    @property
    def bounds(self) -> tuple[float, float]:
        return -math.inf, math.inf

    @property
    def is_guessed(self) -> bool:
        """Whether the fit chose its bounds, so that a value beyond them is strange and no mistake."""
        return False

    @property
    def description(self) -> Any:
        """As the argument `warp` would ask for it."""
        return self.kind


@dataclass(frozen=True)
class Bounded(Bend):
    """`log` of the distance from one bound, or `logit` or `probit` of the place between two.

    A value on a bound has no such image. It goes to that bound's `stand_in`, beyond all other values, and whatever
    lies beyond the bound's `snap` comes back as the bound. Both are on the warped scale; None if no value was there.
    """

    kind: str
    low: float | None
    high: float | None
    stand_ins: tuple[float, float]
    snaps: tuple[float | None, float | None] = (None, None)
    guessed: bool = False

    @property
    def is_guessed(self) -> bool:
        return self.guessed

    @property
    def bounds(self) -> tuple[float, float]:
        return -math.inf if self.low is None else self.low, math.inf if self.high is None else self.high

    @property
    def description(self) -> Any:
        if self.kind == "probit":
            return self.kind, self.low, self.high
        return "log" if (self.low, self.high) == (0, None) else (self.low, self.high)

    def forward(self, x: Tensor) -> Tensor:
        (low, high), on_low, on_high = self.bounds, x <= self.bounds[0], x >= self.bounds[1]
        beyond = (x > high).double() - (x < low).double()
        x = x.masked_fill(on_low | on_high, math.nan)  # so that no gradient passes there
        if self.kind == "probit":  # from the nearer end, which keeps its digits
            t = torch.special.ndtri(torch.minimum(x - low, high - x) / (high - low))
            t = torch.where(x - low < high - x, t, -t)
        else:
            t = (0 if self.low is None else (x - low).log()) - (0 if self.high is None else (high - x).log())
        return t.masked_fill(on_low, self.stand_ins[0]).masked_fill(on_high, self.stand_ins[1]) + _BEYOND * beyond

    def inverse(self, t: Tensor) -> Tensor:
        low, high = self.bounds
        if self.kind == "log":
            x = low + t.exp() if self.high is None else high - (-t).exp()
        else:
            x = low + (high - low) * (t.sigmoid() if self.kind == "logit" else torch.special.ndtr(t))
        for snap, side, bound in zip(self.snaps, (-1, 1), self.bounds):
            x = x if snap is None else x.masked_fill(side * (t - snap) > 0, bound)
        return x.clamp(low, high)

    def log_slope(self, x: Tensor) -> Tensor:
        (low, high), t = self.bounds, self.forward(x.clamp(*self.bounds))
        if self.kind == "log":
            return -t if self.high is None else t
        if self.kind == "logit":
            return t.abs() + 2 * (-t.abs()).exp().log1p() - math.log(high - low)
        return t.square() / 2 + math.log(2 * math.pi) / 2 - math.log(high - low)


@dataclass(frozen=True)
class Asinh(Bend):
    """Linear within `cofactor` of zero, and logarithmic on both sides beyond."""

    kind: str
    cofactor: float

    @property
    def description(self) -> Any:
        return self.kind, self.cofactor

    def forward(self, x: Tensor) -> Tensor:
        return (x / self.cofactor).asinh()

    def inverse(self, t: Tensor) -> Tensor:
        return t.sinh() * self.cofactor

    def log_slope(self, x: Tensor) -> Tensor:
        return -x.hypot(x.new_tensor(self.cofactor)).log()


@dataclass(frozen=True)
class Circle(Bend):
    """An angle, on the circle cut open opposite `middle`. Angles come back from `start` on.

    It stays as it is but for the seam, so no density is lost past the ends.
    """

    kind: str
    middle: float
    start: float

    def _parts(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The angle from the middle, and the share of the seam that lies beyond it, which is 1 outside the seam."""
        period = PERIODS[self.kind]
        turn = (x - self.middle + period / 2) % period - period / 2
        return turn, ((period / 2 - turn.abs()) / (_SEAM * period)).clamp(_HAIR, 1)

    def forward(self, x: Tensor) -> Tensor:
        (turn, left), period = self._parts(x), PERIODS[self.kind]
        plain = (0.5 - _SEAM) * period
        return self.middle + turn.clamp(-plain, plain) - turn.sign() * _SEAM * period * left.log()

    def inverse(self, t: Tensor) -> Tensor:
        turn, period = t - self.middle, PERIODS[self.kind]
        plain, seam = (0.5 - _SEAM) * period, _SEAM * period
        within = -seam * ((plain - turn.abs()).clamp(max=0) / seam).expm1()
        return (self.middle + turn.clamp(-plain, plain) + turn.sign() * within - self.start) % period + self.start

    def log_slope(self, x: Tensor) -> Tensor:
        return -self._parts(x)[1].log()


KINDS: dict[str, type[Bend]] = {
    **dict.fromkeys(("log", "logit", "probit"), Bounded),
    "asinh": Asinh,
    **dict.fromkeys(PERIODS, Circle),
}
