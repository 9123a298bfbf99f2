"""The exact solution for every penalty t·ω, which is linear in t between breakpoints."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from scipy.linalg import qr_delete
from scipy.linalg.blas import dtrsv
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from ..data.arrays import to_numpy
from .gram import Gram, IdentityGram, as_gram
from .iterative import coordinate
from .problem import Solution, checked, kkt_violation, soft_threshold, verdict

MAX_PATH_VALUES = 2**27  # breakpoints × atoms, 1 GB
_DEPENDENT = 1e-11  # an atom this close to the span of the active ones, in squared sine, cannot join them


@dataclass(frozen=True)
class Path:
    """Solutions at falling penalties. Between two of them the solution is linear in the penalty."""

    penalties: Tensor  # (P,)
    weights: Tensor  # (P, M)

    @property
    def sizes(self) -> Tensor:
        """The support size at each breakpoint, (P,). It need not rise steadily, and ties skip sizes."""
        return self.weights.count_nonzero(1)

    def __len__(self) -> int:
        return len(self.penalties)

    def at_size(self, k: int) -> Tensor:
        """The weights, (M,), at the first breakpoint with exactly k atoms."""
        found = (self.sizes == k).nonzero()[:, 0]
        if not len(found):
            raise ValueError(f"No solution on the path has {k} atoms; its sizes are {self.sizes.unique().tolist()}.")
        return self.weights[found[0]]


def homotopy(
    gram: Gram | Tensor, b: Tensor, omega: Tensor | float, *, nonnegative: bool = False, start: Tensor | None = None
) -> Solution:
    """Follow the path down to ω, (M,). The result is exact, so `start` is not needed."""
    gram, (b, omega) = as_gram(gram), checked(b, omega)
    if omega.any() and not omega.all():
        # No multiple of ω keeps an unpenalised atom out, so get near with slight penalties and finish by descent.
        near = homotopy(gram, b, omega.clamp(min=1e-6 * float(omega[omega > 0].min())), nonnegative=nonnegative)
        return coordinate(gram, b, omega, nonnegative=nonnegative, start=near.weights)
    shape, end = (omega, 1.0) if omega.any() else (torch.ones_like(b), 0.0)
    weights = breakpoints(gram, b, shape, nonnegative, end=end, last_only=True).weights[-1]
    violation = kkt_violation(b - gram.times(weights), weights, omega, nonnegative)
    return verdict("homotopy", weights, float(violation.max()), 1e-7 * float(b.abs().max()))


def breakpoints(
    gram: Gram,
    b: Tensor,
    omega: Tensor,
    nonnegative: bool,
    *,
    end: float = 0.0,
    max_size: int | None = None,
    last_only: bool = False,
) -> Path:
    """Every breakpoint t, for penalties t·ω with ω > 0, from the empty solution to `end` or to `max_size` atoms."""
    max_size = len(b) if max_size is None else min(max_size, len(b))
    entry = (b.clamp(min=0) if nonnegative else b.abs()) / omega
    if isinstance(gram, IdentityGram):
        levels = torch.cat([entry[entry > end], entry.new_full((1,), end)]).sort(descending=True).values
        levels = levels[: max_size + 1].unique_consecutive()[:, None]
        _check_length(len(levels), len(b))
        return Path(levels[:, 0], soft_threshold(b, levels * omega, nonnegative) * (entry > levels))
    first = max(float(entry.max()), end)
    # Below this level the residuals are rounding errors, and events that they cause mean nothing.
    walk = _Walk(gram, to_numpy(b), to_numpy(omega.contiguous()), nonnegative, first, end, 1e-12 * first)
    levels_seen, solutions = [first], [walk.weights.copy()]
    for _ in range(50 * len(b) + 1000):
        more = walk.advance()
        if last_only or levels_seen[-1] - walk.level <= 1e-13 * walk.level:  # tied events are one breakpoint
            if len(levels_seen) == 1 and not last_only and more:
                continue
            del levels_seen[-1], solutions[-1]
        levels_seen.append(walk.level)
        solutions.append(walk.weights.copy())
        _check_length(len(solutions), len(b))
        if not more or len(walk.active) > max_size:
            break
    else:
        warnings.warn("The homotopy stalled among nearly equal atoms: the path ends early.", ConvergenceWarning, 3)
    return Path(b.new_tensor(levels_seen), torch.from_numpy(np.stack(solutions)).to(b.device))


def _check_length(steps: int, atoms: int) -> None:
    if steps * atoms > MAX_PATH_VALUES:
        raise ValueError(f"A path of {steps} solutions of {atoms} atoms is over the 1 GB limit: lower max_size.")


class _Walk:
    """The active atoms, their rows of G, and the upper Cholesky factor of their block."""

    def __init__(
        self, gram: Gram, b: ndarray, omega: ndarray, nonnegative: bool, level: float, end: float, noise: float
    ) -> None:
        self.gram, self.omega, self.end, self.noise, self.level = gram, omega, end, noise, level
        self.sides = np.array([[1.0]] if nonnegative else [[1.0], [-1.0]])
        self.residual, self.weights, self.signs = b.copy(), np.zeros(len(b)), np.zeros(len(b))
        self.active, self.barred = np.zeros(0, np.int64), np.zeros(len(b), bool)
        self.rows, self.factor = np.zeros((0, len(b))), np.zeros((0, 0))

    def advance(self) -> bool:
        """Go to the next breakpoint. False at the path's end."""
        active, signs = self.active, self.signs[self.active]
        # As t falls by one, the active weights rise by `rise` and all residuals fall by `fall`.
        rise = self._solved(self._solved(signs * self.omega[active], 1), 0)
        fall, most = rise @ self.rows, self.level - max(self.end, self.noise)
        closing, gaps = self.omega - self.sides * fall, self.level * self.omega - self.sides * self.residual
        free = (closing > _DEPENDENT * self.omega) & (self.signs == 0) & ~self.barred
        entries, exits = _times(gaps, closing, free), _times(self.weights[active] * signs, -rise * signs, True)
        length = first = min(most, exits.min(initial=most))
        while entries.min() < first:
            side, atom = divmod(int(entries.argmin()), len(fall))
            if self._join(atom, self.sides[side, 0]):
                length = entries[side, atom]
                break
            entries[:, atom], self.barred[atom] = np.inf, True

        step = length if length < most else self.level - self.end
        self.weights[active] = signs * np.maximum(signs * (self.weights[active] + step * rise), 0)
        self.residual -= step * fall
        self.level = self.level - step if length < most else self.end
        if length == first < most:
            self._leave(int(exits.argmin()))
        return bool(length < most)

    def _solved(self, vector: ndarray, transposed: int) -> ndarray:
        return dtrsv(self.factor, vector, trans=transposed) if len(vector) else vector

    def _join(self, atom: int, sign: float) -> bool:
        """False if the atom depends on the active ones."""
        row = to_numpy(self.gram.rows(torch.tensor([atom], device=self.gram.device))[0])
        column = self._solved(row[self.active], 1)
        if not (rest := row[atom] - column @ column) > _DEPENDENT * row[atom]:
            return False
        factor, self.factor = self.factor, np.zeros((len(column) + 1,) * 2, order="F")
        self.factor[:-1, :-1], self.factor[:-1, -1], self.factor[-1, -1] = factor, column, rest**0.5
        self.active, self.rows, self.signs[atom] = np.append(self.active, atom), np.vstack([self.rows, row]), sign
        return True

    def _leave(self, place: int) -> None:
        self.weights[self.active[place]] = self.signs[self.active[place]] = self.barred[:] = 0
        self.factor = qr_delete(np.eye(len(self.active)), self.factor, place, which="col")[1][:-1]
        self.active, self.rows = np.delete(self.active, place), np.delete(self.rows, place, 0)


def _times(gaps: ndarray, speeds: ndarray, counted: ndarray | bool) -> ndarray:
    """When each gap closes, if it does."""
    return np.divide(np.maximum(gaps, 0), speeds, np.full(gaps.shape, np.inf), where=counted & (speeds > 0))
