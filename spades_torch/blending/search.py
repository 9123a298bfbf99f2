"""The search for a blended mixture. Its effort is a bounded number of rounds, each about one pass over the rows."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from numpy import ndarray

from ..em.forms import DIAGONAL
from ..em.gaps import drawn, drawn_from
from ..em.gaussians import Gaussians
from ..em.problem import FEW, Fit, Problem
from ..em.rows import Rows
from ..em.structures import STRUCTURES, BlendedStructure
from ..neighbours.sphering import MOST_GROUPS, Sphered
from .members import Members
from .moves import applied, by_place, by_shape, merges, splits
from .partition import Partition
from .points import Points
from .relations import relations_of, slack_root
from .starts import Starts

_WORTHWHILE = 0.002  # nats a row for each column; a round that gains less is among the last
_RISE = 1.25  # of that bar from round to round, which bounds their number
_MOST_ROUNDS = 20  # that go on only for the sake of moves
_FEW_MOVES = 0.05  # of K; such moves only rearrange overlapping components
_FILLINGS = 4  # each leaves about the share of gaps of the last one's bias


class BlendedSearch:
    """Minimise −2 log of the evidence over partitions into at most `most` components."""

    def __init__(
        self,
        problem: Problem,
        most: int,
        seed: int,
        report: Callable[[str], None],
        blur: ndarray | None = None,
    ) -> None:
        self.problem, self.most, self.report = problem, most, report
        self.blur = blur
        self._classes: torch.Tensor | None = None
        self.rng = np.random.default_rng(seed)
        self.rows = problem.rows  # the problem may reorder its own
        self._relations = relations_of(self.rows.columns.T)
        self._changes: dict[int, float] = {}  # in the score, by the latest best merge, at −1, and split, at 1
        self.partition: Partition | None = None

    def run(self, mixture: Gaussians, finished: bool, partitions: list[torch.Tensor]) -> Fit:
        """From the rows' neighbourhoods, or from another start, such as these labels, if it beats what those lead to.

        If the mixture is `finished`, its groups are a start.
        """
        points = self._points(drawn(self.rows, mixture, self.rng))
        starts = [Partition.afresh(points, _likely(self.rows.posterior(mixture)[1], points))] if finished else []
        cut = Starts(points, self.most).search()
        best = self._refine(Partition.of(points, cut.members, cut.pooled, cut.blend))
        for start in sorted([*starts, *self._rivals(best, partitions)]):
            if start < best or self.problem.is_cheap:
                best = min(best, self._refine(start))
        return self._finish(best)

    def _rivals(self, best: Partition, partitions: list[torch.Tensor]) -> Iterator[Partition]:
        """Starts that each pool a shared matrix of their own. That of `best` can hide from every single move both the
        direction along which its groups are sliced, and gaps that it has taken for spread."""
        if len(best) > MOST_GROUPS:  # among so many, some group is nearly always whole
            return
        points = best.points
        if len(best) <= FEW:
            whole = Members.labelled(torch.zeros_like(points.weights, dtype=torch.int64))
            yield self._moved(Partition.afresh(points, whole))[0]
        if len(best) > 2:
            fewer = merges(best)
            yield Partition.afresh(points, applied(best.members, (fewer, fewer.best(math.inf, len(best) // 2))))
        for labels in (*partitions, Sphered(points.rows, best.pooled.shared.scale).by_tied_groups):
            if 1 < len(members := Members.labelled(labels)) <= self.most:
                yield Partition.afresh(points, members)

    def run_within(self, classes: torch.Tensor) -> Fit:
        """With components that each hold rows of one of these classes, (n,). It starts from one for each."""
        self._classes, members, d = classes, Members.labelled(classes), self.problem.dim
        unit = Gaussians(np.ones(1), np.zeros((1, d)), np.ones((1, d)), DIAGONAL)
        points = self._points(drawn(self.rows, unit, self.rng))
        return self._finish(self._refine(Partition.afresh(points, members)))

    def run_from(self, mixture: Gaussians) -> Fit:
        return self._finish(self._refine(self.partition_of(mixture, self.rows.posterior(mixture)[1])))

    def partition_of(self, mixture: Gaussians, shares: torch.Tensor) -> Partition:
        """From the components' shares of the rows, (K, n)."""
        points = self._points(drawn(self.rows, mixture, self.rng))
        return Partition.afresh(points, _likely(shares, points))

    def resize(self, fit: Fit, k: int) -> Fit:
        """From the free choice, `fit`, to exactly k components, at which a plain structure may be ahead after all."""
        self.report(f"placing {k} components")
        partition = self.partition
        assert partition
        self._changes, self.problem.rivals = {}, {}
        blended = self._as_fit(self._refine(_resized(partition, k), fixed=True))
        best = min([blended, *(plain for plain in self.problem.record.values() if len(plain) == k)])
        self.problem.keep_all = True
        return best if best is blended else self.problem.converge(best)

    def _points(self, rows: Rows) -> Points:
        floor = self.problem.limits.floor
        if self.blur is not None:
            noise = self.rng.standard_normal((len(rows), len(floor))) * np.sqrt(self.blur)
            rows = Rows(rows.columns + rows.tensor(noise).T, rows.extras, 0)
        if self._relations.size:
            noise = self.rng.standard_normal((len(rows), len(floor))) @ slack_root(self._relations, floor)
            rows = Rows(rows.columns + rows.tensor(noise).T, rows.extras, 0)
        return Points(rows, floor, self.problem.criterion, self._classes)

    def _refilled(self, partition: Partition) -> Partition:
        """A step of stochastic EM."""
        members = partition.members
        rows = drawn_from(self.rows, partition.mixture, members.as_matrix(len(self.rows)) + 1e-300, self.rng)
        return Partition.of(self._points(rows), members, partition.pooled, partition.blend).following(members)

    def _finish(self, partition: Partition) -> Fit:
        for _ in range(_FILLINGS if self.rows.most_gaps else 0):
            partition = self._refine(self._refilled(partition))
        if self.blur is not None:
            self.blur = None
            partition = Partition.afresh(self._points(drawn(self.rows, partition.mixture, self.rng)), partition.members)
        return self._as_fit(partition)

    def _refine(self, partition: Partition, fixed: bool = False) -> Partition:
        """Rounds of moving rows, and unless K is `fixed`, of merging and splitting, while they pay."""
        moving, bar = not fixed, 2 * _WORTHWHILE * self.problem.criterion.n * self.problem.dim
        for rounds in itertools.count():
            self.report(f"blending {len(partition)} components")
            members, score = partition.reassigned(), partition.score
            if fixed and len(members) != len(partition):
                break
            partition = min(partition, partition.following(members))
            if moving:
                partition, moving = self._moved(partition)
            if score - partition.score <= bar * _RISE**rounds and not (moving and rounds < _MOST_ROUNDS):
                break
        return partition

    def _moved(self, partition: Partition) -> tuple[Partition, bool]:
        """After all merges and splits that pay, and whether they were many, so that more may follow.

        Splits by shape are dear and seldom pay, so they wait until few others do.
        """
        fewer, more, few = merges(partition), splits(partition, by_place), _FEW_MOVES * len(partition)
        merged = fewer.best()
        if len(more.best()) <= few:
            more = more.beside(splits(partition, by_shape))
        self._changes = {step: found.changes.min() for step, found in ((-1, fewer), (1, more)) if len(found.changes)}
        parted = more.best(most=self.most - len(partition), spared=fewer.removed[merged])
        if not len(merged) + len(parted):
            return partition, False
        members = applied(partition.members, (fewer, merged), (more, parted))
        many = abs(len(members) - len(partition)) > few
        return Partition.of(partition.points, members, partition.pooled, partition.blend), many

    def _as_fit(self, partition: Partition) -> Fit:
        """The price is what −2 log L lacks of the score. It makes the effective number of parameters."""
        self.partition, problem, mixture = partition, self.problem, partition.mixture
        moments = self.rows.moments(mixture, DIAGONAL)
        likelihoods = moments.likelihoods
        if self.rows.most_gaps or self._relations.size:  # the score is that of the rows with their draws
            filled = Rows(partition.points.values.T, self.rows.extras, 0)
            likelihoods = filled.moments(mixture, DIAGONAL).likelihoods
        misfit = problem.criterion.misfit(likelihoods)
        parameters = round((partition.score - misfit) / problem.criterion.cost / problem.inflation)
        if problem.affords(mixture):  # it is then as good as `full`, and costs the same
            parameters = max(parameters, STRUCTURES["full"].parameters(*mixture.means.shape))
        structure = BlendedStructure.of(mixture, max(1, parameters))
        fit = Fit(mixture, structure, moments, problem.criterion.score(moments, structure), converged=True)
        # The scores of K − 1 and K + 1 show the user how clear the choice is. A move that would pay counts as a tie.
        gaps = {0: 0.0} | {step: max(float(change), problem.inflation) for step, change in self._changes.items()}
        for step, gap in gaps.items():
            key = len(fit) + step, structure.name
            problem.rivals[key] = min(problem.rivals.get(key, math.inf), fit.score + gap)
        return fit


def _likely(shares: torch.Tensor, points: Points) -> Members:
    return Members.likely(shares.log(), (1 - shares.sum(0)).clamp_(min=0).log_(), points.evidence)


def _resized(partition: Partition, k: int) -> Partition:
    """By the least harmful merges or splits."""
    while gap := k - len(partition):
        moves = merges(partition) if gap < 0 else splits(partition, by_place)
        chosen = moves.best(math.inf, (abs(gap) + 1) // 2)
        members = applied(partition.members, (moves, chosen)) if len(chosen) else _with_a_stray(partition)
        partition = partition.following(members)
    return partition


def _with_a_stray(partition: Partition) -> Members:
    """Too few rows for a split: an outlier, or else a row of the fullest component, gets one of its own."""
    members = partition.members
    if len(lost := torch.ones_like(partition.points.weights).index_fill_(0, members.rows, 0).nonzero()):
        return Members.joined([members, Members(np.ones(1, np.int64), lost[0], members.shares.new_ones(1))])
    fullest = int(members.sizes.argmax())
    sizes = np.insert(members.sizes, fullest, 1)
    sizes[fullest + 1] -= 1
    return Members(sizes, members.rows, members.shares)
