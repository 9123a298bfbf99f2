"""The exact solution for every penalty t·ω, which is linear in t between breakpoints."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from ..compiled.jit import kernel
from ..data.arrays import to_numpy
from .coordinate import coordinate
from .gram import DenseGram, Gram, IdentityGram, as_gram
from .problem import Solution, checked, kkt_violation, soft_threshold, verdict

MAX_PATH_VALUES = 2**27  # breakpoints × atoms, 1 GB
_DEPENDENT = 1e-11  # an atom this close to the span of the active ones, in squared sine, cannot join them
_EVENT, _END, _NEEDS_ROW = 0, 1, 2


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
        if not more or walk.size > max_size:
            break
    else:
        warnings.warn("The homotopy stalled among nearly equal atoms: the path ends early.", ConvergenceWarning, 3)
    return Path(b.new_tensor(levels_seen), torch.from_numpy(np.stack(solutions)).to(b.device))


def _check_length(steps: int, atoms: int) -> None:
    if steps * atoms > MAX_PATH_VALUES:
        raise ValueError(f"A path of {steps} solutions of {atoms} atoms is over the 1 GB limit: lower max_size.")


class _Walk:
    """The active atoms, their signs and the Cholesky factor of their Gram block, with the rows of G read so far."""

    def __init__(
        self, gram: Gram, b: ndarray, omega: ndarray, nonnegative: bool, level: float, end: float, noise: float
    ) -> None:
        self.gram, self.omega, self.nonnegative, self.end, self.noise = gram, omega, nonnegative, end, noise
        self.level, self.size, size = level, 0, len(b)
        self.residual, self.weights, self.signs = b.copy(), np.zeros(size), np.zeros(size)
        self.barred, self.active = np.zeros(size, np.int64), np.zeros(size, np.int64)
        self.factor = np.zeros((min(size, 256) + 1,) * 2)
        if isinstance(gram, DenseGram):
            self.rows, self.slots = to_numpy(gram.matrix), np.arange(size)
        else:
            self.rows, self.slots = np.empty((16, size)), np.full(size, -1)

    def advance(self) -> bool:
        """Go to the next breakpoint. False at the path's end."""
        if self.size == len(self.factor):
            self.factor = np.pad(self.factor, (0, self.size))
        while True:
            outcome, atom, self.level, self.size = _advance(
                self.rows, self.slots, self.omega, self.nonnegative, self.end, self.noise, self.level, self.size,
                self.active, self.signs, self.barred, self.factor, self.weights, self.residual,
            )  # fmt: skip
            if outcome != _NEEDS_ROW:
                return outcome == _EVENT
            self._fetch(atom)

    def _fetch(self, atom: int) -> None:
        self.slots[self.signs == 0] = -1
        taken = self.slots[self.active[: self.size]]
        if self.size == len(self.rows):
            self.rows = np.concatenate([self.rows, np.empty_like(self.rows)])
        self.slots[atom] = np.setdiff1d(np.arange(self.size + 1), taken)[0]
        self.rows[self.slots[atom]] = to_numpy(self.gram.rows(torch.tensor([atom], device=self.gram.device))[0])


@kernel
def _advance(
    rows: ndarray, slots: ndarray, omega: ndarray, nonnegative: bool, end: float, noise: float, level: float, k: int,
    active: ndarray, signs: ndarray, barred: ndarray, factor: ndarray, weights: ndarray, residual: ndarray,
) -> tuple[int, int, float, int]:  # fmt: skip
    # As t falls by one, the active weights rise by `rise` and all residuals fall by `fall`.
    rise, fall = np.empty(k), np.zeros(len(omega))
    for a in range(k):
        rise[a] = signs[active[a]] * omega[active[a]]
    _forward_solve(factor, rise)
    for a in range(k - 1, -1, -1):
        step = rise[a] = rise[a] / factor[a, a]
        for c in range(a):
            rise[c] -= factor[a, c] * step
        row = rows[slots[active[a]]]
        for j in range(len(omega)):
            fall[j] += step * row[j]

    while True:
        length, leaving, joining, sign = level - max(end, noise), -1, -1, 0.0
        for a in range(k):
            if rise[a] * signs[active[a]] < 0 and max(-weights[active[a]] / rise[a], 0.0) < length:
                length, leaving = max(-weights[active[a]] / rise[a], 0.0), a
        for j in range(len(omega)):
            for side in (1.0, -1.0):
                closing, gap = omega[j] - side * fall[j], max(level * omega[j] - side * residual[j], 0.0)
                free = signs[j] == 0 and barred[j] == 0 and not (nonnegative and side < 0)
                if free and closing > 1e-11 * omega[j] and gap < length * closing:
                    length, leaving, joining, sign = gap / closing, -1, j, side
        if joining < 0:
            break
        if slots[joining] < 0:
            return _NEEDS_ROW, joining, level, k
        own, new_row = rows[slots[joining], joining], factor[k, :k]
        for a in range(k):
            new_row[a] = rows[slots[joining], active[a]]
        _forward_solve(factor, new_row)
        rest = own
        for a in range(k):
            rest -= new_row[a] ** 2
        if rest > _DEPENDENT * own:
            factor[k, k] = np.sqrt(rest)
            break
        barred[joining] = 1

    finished = leaving < 0 and joining < 0
    if finished:
        length = level - end
    for a in range(k):
        weights[active[a]] += length * rise[a]
        if weights[active[a]] * signs[active[a]] < 0:  # rounding, or the last stretch below the noise level
            weights[active[a]] = 0.0
    for j in range(len(omega)):
        residual[j] -= length * fall[j]
    if finished:
        return _END, -1, end, k
    if joining >= 0:
        active[k], signs[joining] = joining, sign
        return _EVENT, joining, level - length, k + 1
    weights[active[leaving]] = signs[active[leaving]] = 0.0
    barred[:] = 0
    _delete(factor, active, leaving, k)
    return _EVENT, -1, level - length, k - 1


@kernel
def _forward_solve(factor: ndarray, vector: ndarray) -> None:
    for a in range(len(vector)):
        rest = vector[a]
        for c in range(a):
            rest -= factor[a, c] * vector[c]
        vector[a] = rest / factor[a, a]


@kernel
def _delete(factor: ndarray, active: ndarray, gone: int, k: int) -> None:
    """Remove a row of the Cholesky factor and make the rest triangular again by Givens rotations."""
    for a in range(gone, k - 1):
        active[a] = active[a + 1]
        for c in range(a + 2):
            factor[a, c] = factor[a + 1, c]
    for a in range(gone, k - 1):
        norm = np.hypot(factor[a, a], factor[a, a + 1])
        cos, sin = factor[a, a] / norm, factor[a, a + 1] / norm
        for c in range(a, k - 1):
            left, right = factor[c, a], factor[c, a + 1]
            factor[c, a], factor[c, a + 1] = cos * left + sin * right, cos * right - sin * left
