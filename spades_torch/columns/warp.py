"""A warp: the bends of some columns, on whose scale the components are Gaussian."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.frames import column_label
from ..notices import WarpWarning, warn
from .bends import KINDS, Bend


@dataclass(frozen=True)
class Warp:
    """Rows are (..., d), and gaps stay gaps. Without any bend a warp is false, and changes nothing."""

    bends: dict[int, Bend] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.bends)

    def forward(self, rows: Tensor) -> Tensor:
        return self._mapped(rows, lambda bend, x: bend.forward(snapped(x, bend.bounds)))

    def inverse(self, rows: Tensor) -> Tensor:
        return self._mapped(rows, lambda bend, t: bend.inverse(t.double()))

    def _mapped(self, rows: Tensor, function: Callable[[Bend, Tensor], Tensor]) -> Tensor:
        mapped = rows.to(torch.float64, copy=True) if self else rows
        for j, bend in self.bends.items():
            mapped[..., j] = function(bend, rows[..., j])
        return mapped

    def log_jacobian(self, rows: Tensor) -> Tensor | float:
        """Add this, (...,), to a log-density on the warped scale to get one in the user's units."""
        slopes = (bend.log_slope(snapped(rows[..., j], bend.bounds)) for j, bend in self.bends.items())
        return sum((slope.masked_fill(slope.isnan(), 0) for slope in slopes), 0.0)

    def check(self, rows: Tensor, names: Sequence[str] | None) -> None:
        for j, bend in self.bends.items():
            low, high = bend.bounds
            if not bend.is_guessed:
                check_bounds(rows[:, j], bend.bounds, column_label(j, names))
            elif ((rows[:, j] < low) | (rows[:, j] > high)).any():
                warn(
                    f"X has values in {column_label(j, names)} outside ({low:g}, {high:g}), the bounds that the fit "
                    "chose for its warp. Such rows get a very low score.",
                    WarpWarning,
                )

    def of_columns(self, kept: Iterable[int]) -> "Warp":
        return Warp({new: self.bends[old] for new, old in enumerate(kept) if old in self.bends})

    def labels(self, names: Sequence[str]) -> list[str]:
        """The columns' names on the warped scale, such as "log(debt)". Angles keep theirs, as they keep their unit."""
        kinds = [self.bends[j].kind if j in self.bends else "" for j in range(len(names))]
        return [name if kind in ("", "degrees", "radians") else f"{kind}({name})" for kind, name in zip(kinds, names)]

    def export(self) -> list[dict[str, Any]]:
        return [{"column": j, **asdict(bend)} for j, bend in self.bends.items()]  # type: ignore[call-overload]

    @classmethod
    def restore(cls, saved: list[dict[str, Any]]) -> "Warp":
        bends = {}
        for entry in saved:
            settings: dict[str, Any] = {
                key: tuple(value) if isinstance(value, list) else value for key, value in entry.items()
            }
            column = int(settings.pop("column"))
            bends[column] = KINDS[entry["kind"]](**settings)
        return cls(bends)


NO_WARP = Warp()


def snapped(values: Tensor, bounds: tuple[float, float]) -> Tensor:
    """In double precision. A value that is a bound rounded to single precision becomes that bound."""
    exact = values.double()
    for bound in bounds:
        if abs(bound) < torch.finfo(torch.float32).max and (single := float(np.float32(bound))) != bound:
            exact = exact.masked_fill(exact == single, bound)
    return exact


def check_bounds(values: Tensor, bounds: tuple[float, float], label: str) -> None:
    (low, high), values = bounds, snapped(values, bounds)
    if (outside := (values < low) | (values > high)).any():
        raise ValueError(
            f"X has the value {float(values[outside][0]):.9g} "
            f"in {label}, outside the bounds of its warp, ({low:g}, {high:g}). "
            "Mend the value, or fit with wider bounds or with 'asinh', which has none."
        )
