"""Find penalties that give each support size without a grid (section 6.2 of the paper)."""

from collections import deque
from typing import NamedTuple

from torch import Tensor

from .objective import Objective

PRECISION = 1e-6  # the paper's α, as a share of the penalty that selects nothing


class Point(NamedTuple):
    omega: float
    size: int
    weights: Tensor


class Bisection:
    """Solves one problem at equal penalties ω_j = ω, and keeps what it has solved."""

    def __init__(self, objective: Objective, b: Tensor, precision: float = PRECISION) -> None:
        self.objective, self.b = objective, b
        self.solved: dict[float, Point] = {}
        self.empty = Point(objective.largest_penalty(b), 0, b.new_zeros(len(b)))
        self.full = Point(0.0, len(b), self.empty.weights)  # the paper takes n̂(0) = M without solving
        self.alpha = precision * self.empty.omega

    def at(self, omega: float, start: Tensor) -> Point:
        if omega not in self.solved:
            weights = self.objective.solve(self.b, omega, start)
            self.solved[omega] = Point(omega, int(weights.count_nonzero()), weights)
        return self.solved[omega]

    def all_sizes(self, max_size: int | None = None) -> dict[int, Point]:
        """The generalised bisection: the first solution found for each size. Some sizes never occur.

        Intervals that start at `max_size` atoms or more are left unexplored.
        """
        max_size = len(self.b) if max_size is None else max_size
        found, queue = {0: self.empty}, deque([(self.empty, self.full)])
        while queue and max_size:
            high, low = queue.popleft()
            middle = self.at((high.omega + low.omega) / 2, high.weights)
            found.setdefault(middle.size, middle)
            for a, b in ((high, middle), (middle, low)):
                # The last size, M, has to be met at a positive penalty, because ω = 0 is never solved.
                gap = abs(a.size - b.size) + (b is self.full and a.size < b.size)
                if gap > 1 and a.omega - b.omega > self.alpha and min(a.size, b.size) < max_size:
                    queue.append((a, b))
        return found

    def one_size(self, size: int) -> Point:
        """The basic bisection: a solution with `size` atoms, or the nearest that was met if none has."""
        high, low, best = self.empty, self.full, self.empty
        while best.size != size and high.omega - low.omega > self.alpha:
            middle = self.at((high.omega + low.omega) / 2, high.weights)
            best = min(best, middle, key=lambda point: abs(point.size - size))
            high, low = (middle, low) if middle.size < size else (high, middle)
        return best
