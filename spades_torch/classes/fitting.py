"""Fit a blend whose components each belong to one class, and judge it on rows that refits leave out."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import normalize, one_hot

from ..blending.members import Members
from ..blending.partition import Partition
from ..blending.points import Points
from ..blending.search import BlendedSearch
from ..clusters.grouping import given_groups
from ..columns.fills import as_gaps
from ..columns.warp import NO_WARP
from ..data.arrays import to_numpy
from ..data.progress import ignore
from ..data.sampling import row_hashes
from ..em.criterion import Criterion
from ..em.gaps import drawn
from ..em.gaussians import Gaussians
from ..em.problem import Problem
from ..em.rows import Rows
from ..em.structures import BLENDED
from ..evidence.counting import Evidence
from ..fitting.exploration import Exploration
from ..fitting.judging import tree_of
from ..fitting.preparation import Held
from ..fitting.settings import Settings
from ..fitting.sweeps import Draw, Survey
from ..fitting.warping import choose_warp
from ..mixture.memory import Memory
from ..mixture.model import Model
from ..mixture.typicality import Reference, surprises
from ..neighbours.metric import in_metric
from .calibration import Calibration, terms_of
from .spreading import spread, with_new_groups

_FOLDS = 5
_UNREACHED = 0.01  # the chance that a row is of a class whose labels do not reach it
_GUESSES = 100  # in the calibration, all unlabelled rows together count as at most so many labelled ones


class Classes(NamedTuple):
    model: Model  # whose clusters are the classes, and then any new groups
    owners: ndarray  # the class that each cluster stands for
    calibration: Calibration
    evidence: Evidence
    left_out: dict[int, ndarray]  # by a row's hash: its classes' probabilities under a refit without it


class _Lesson:
    """A blend of some of the held rows, at `places`, whose components each keep to one of their `groups`, (s,).

    `owners` are the groups' classes, and `targets`, (s, C), the rows' shares in the classes, to calibrate on.
    """

    def __init__(
        self, held: Held, places: Tensor, groups: Tensor, owners: ndarray, targets: Tensor, settings: Settings
    ) -> None:
        frame, count = held.frame, targets.shape[1]
        rows = Rows.of(frame.standardise(held.rows), held.weights, held.inflation)[places]
        problem = Problem(rows, frame.limits, [], Criterion(settings.criterion, float(rows.weights.sum())))
        search = BlendedSearch(problem, len(rows), settings.seed, ignore)
        self.fit, partition = search.run_within(groups), search.partition
        assert partition
        order = partition.classes.argsort(kind="stable")
        self.mixture = frame.restore(_hidden(self.fit.mixture, partition), self.fit.structure)[order]
        self.groups = partition.classes[order]

        folds, found = [], []
        for part, mixture, own in _refits(partition):
            mixture, unseen = frame.restore(mixture, self.fit.structure), Rows.of(held.rows[places[part]])
            fair = torch.isin(groups[part], rows.tensor(own)) * partition.points.evidence[part]  # or its class is gone
            folds.append((terms_of(mixture, unseen), owners[own], targets[part].T * fair))
            known = mixture[(own < count) | (own >= count).all()]
            found.append((places[part], surprises(known, unseen), fair * (groups[part] < count) + 1e-100))
        self.places, strangeness, weights = map(torch.cat, zip(*found))
        self.reference = Reference.of(self.groups < count, strangeness, weights)
        self.calibration = Calibration.fitted(folds, frame.dim)
        self.left_out = torch.cat([self.calibration.log_shares(*fold[:2], count) for fold in folds], 1).exp().T


def fit_classes(
    batches: Iterable[tuple[Tensor, Tensor]],
    labels: ndarray,
    settings: Settings,
    names: list[str] | None,
    report: Callable[[str], None],
) -> Classes:
    """`labels` number the classes from 0, and are −1 for a row without one."""
    held, given, hashes = _held(batches, labels, settings, names)
    frame, owners = held.frame, np.arange(labels.max() + 1)
    if len(absent := np.setdiff1d(owners, to_numpy(given))):
        raise ValueError(f"The class of row {np.argmax(labels == absent[0])} has no row with any value.")
    near = frame.is_near(frame.standardise(held.rows))
    near |= (given >= 0) & ~torch.isin(given, given[near])  # a class keeps its rows if all of them lie far out
    kept, labelled, targets = (
        near.nonzero()[:, 0],
        (near & (given >= 0)).nonzero()[:, 0],
        one_hot(given + 1)[:, 1:].double(),
    )

    report("fitting the classes")
    lesson = first = _Lesson(held, labelled, given[labelled], owners, targets[labelled], settings)
    if unlabelled := len(kept) - len(labelled):
        terms = terms_of(first.mixture, Rows.of(held.rows[kept]))
        expected = first.calibration.log_shares(terms, first.groups, len(owners)).exp().T
        groups, owners, guessed = _completed(held, kept, given[kept], expected, settings, report)
        targets = torch.where(given[kept, None] < 0, guessed * min(1.0, _GUESSES / unlabelled), targets[kept])
        lesson = _Lesson(held, kept, groups, owners, targets, settings)

    model = Model(
        lesson.mixture,
        BLENDED,
        given_groups(lesson.mixture, lesson.groups),
        held.evidence.n,
        lesson.fit.structure.parameters(len(lesson.fit), frame.dim),
        outlier_level=frame.outlier_level,
        n_outliers=len(given) - len(kept),
        copies=held.evidence.copies,
        warp=held.warp,
        reference=lesson.reference,
        memory=Memory.empty(frame.floor * frame.scale**2),
        limits=held.limits,
        fills=frame.fills,
    )
    # Those of the first lesson, because in the second a row's label has also reached its neighbours.
    left_out = dict(zip(hashes[first.places].tolist(), to_numpy(first.left_out)))
    return Classes(model, owners, lesson.calibration, held.evidence, left_out)


def _held(
    batches: Iterable[tuple[Tensor, Tensor]], labels: ndarray, settings: Settings, names: list[str] | None
) -> tuple[Held, Tensor, Tensor]:
    """A sample of the rows in which small classes are favoured, with their labels and their hashes."""
    sizes = np.bincount(labels + 1)
    favour = torch.from_numpy(len(labels) / (len(sizes) * sizes).clip(1)).clamp(min=1)
    size, seed, done = settings.sample_size, settings.seed, 0
    survey, sample = Survey(size, seed), Draw(size, size, seed, lambda rows, _: favour.to(rows)[rows[:, -1].long() + 1])
    for rows, weights in batches:
        own = torch.from_numpy(labels[done : (done := done + len(rows))]).to(rows.device)
        survey.update(rows, weights)
        sample.update(torch.cat([rows.double(), own[:, None]], 1), weights * ~rows.isnan().all(1))
    n, extremes = settings.n_samples or sample.tally.n, survey.extremes(names)
    warp = NO_WARP if settings.warp is None else choose_warp(survey, extremes, settings, names)
    rows, weights, odds = sample.result()
    rows, given = rows[:, :-1], rows[:, -1].long()
    times = torch.ones_like(weights) if settings.n_samples else sample.times if sample.tally.fractional else weights
    held = Held.of_rows(rows, weights * (n / float(weights @ odds)), odds, times, settings, warp, None)
    seen = ~as_gaps(held.frame.fills, warp.forward(rows)).isnan().all(1)
    return held, given[seen], row_hashes(rows[seen], 0)


def _completed(
    held: Held, kept: Tensor, given: Tensor, expected: Tensor, settings: Settings, report: Callable[[str], None]
) -> tuple[Tensor, ndarray, Tensor]:
    """Each kept row's group, each group's class, and each row's shares in the classes, (s, C).

    `expected` are those shares by the labelled rows alone. They are multiplied by how much of each class reaches a
    row, for the classes' sizes: alone, that would be far worse where labels are many.
    """
    frame, search, fit, _ = Exploration(held, settings, False, report).run(None)
    rows = Rows.of(frame.standardise(held.rows[kept]))
    clusters = rows.tensor(tree_of(fit, search.problem.rows, frame, settings).of_component)
    components = rows.posterior(fit.mixture)[1].argmax(0)
    points = in_metric(drawn(rows, fit.mixture, np.random.default_rng(settings.seed)).columns.T, frame.limits.floor)
    reach = spread(points, one_hot(given + 1)[:, 1:] * held.weights[kept, None], components)
    scores = expected * (normalize(reach / reach.sum(0), 1) + _UNREACHED / reach.shape[1])
    return *with_new_groups(scores, given, clusters[components]), normalize(scores, 1)


def _refits(partition: Partition) -> Iterator[tuple[Tensor, Gaussians, ndarray]]:
    """Parts of the rows that take each class in turn, each with the mixture of the others and its classes."""
    points, shares = partition.points, partition.members.as_matrix(len(partition.points))
    assert points.classes is not None
    order, count = points.classes.argsort(stable=True), min(_FOLDS, len(points))
    for part in (order[first::count] for first in range(count)):
        rest = torch.ones_like(order).index_fill_(0, part, 0).nonzero()[:, 0]
        owners, places = shares[:, rest].nonzero().T
        members = Members.of(owners, places, shares[owners, rest[places]])
        refit = Partition.afresh(
            Points(points.rows[rest], points.floor, points.criterion, points.classes[rest]), members
        )
        yield part, refit.mixture, refit.classes


def _hidden(mixture: Gaussians, partition: Partition) -> Gaussians:
    """The mean of a single row would be that row. It is moved by half a draw, which only that row can repeat."""
    lone = np.flatnonzero(partition.members.sizes == 1)
    rng = np.random.default_rng(np.frombuffer(mixture.means[lone].tobytes(), np.uint32))
    means = mixture.means.copy()
    means[lone] += mixture.deviations(lone, rng) / 2
    return replace(mixture, means=means)
