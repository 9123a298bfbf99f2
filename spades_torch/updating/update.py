"""One update: add the rows to the reservoir, and either move the components or fit the reservoir again."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..compiled.blas import one_blas_thread
from ..data.arrays import full_precision
from ..data.sampling import Sample
from ..data.tally import Tally
from ..fitting.plan import fit_held
from ..fitting.preparation import Held
from ..fitting.settings import Settings
from ..fitting.sweeps import Survey
from ..mixture.memory import Memory
from ..mixture.model import Model
from ..notices import LimitWarning, warn
from .matching import Overlap, numbered, steadied
from .newcomers import with_newcomers
from .reservoir import Reservoir
from .stand_ins import conformed, drawn_rows
from .sums import moved

_GROWTH = 0.1  # of the rows since the last search, which calls for the next
_MOST_DRAWS = 2 / 3  # of the weight. A fit of more knows less than the mixture that they came from.
_LEVELS = (0.01, 0.1)  # of typicality, below which the new rows are counted; so they are below 1 / n
_EXCESS, _ERRORS = 1.5, 4  # a count is too high beyond this multiple of the usual one, plus so many standard errors


def begun(model: Model, sample: Sample, settings: Settings) -> Reservoir:
    """From the sample on which a fit has searched."""
    kept = Reservoir.of(sample, settings.n_samples)
    with full_precision(), one_blas_thread():
        kept = replace(kept, news=torch.zeros_like(kept.news)).judged(model)
        return kept.thinned(_size(settings, model), model, settings.seed)


def updated(
    model: Model,
    kept: Reservoir | None,
    batches: Iterable[tuple[Tensor, Tensor]],
    settings: Settings,
    freeze: bool,
    afresh: bool,
    decay: float,
    report: Callable[[str], None],
) -> tuple[Model, Reservoir]:
    """`settings.n_samples` is that of the new rows. Without a reservoir, draws stand in for the old ones.

    With `afresh`, the settings have changed, and a search must apply them.
    """
    size, seed, tally = _size(settings, model), settings.seed, Tally()
    lineage = model.lineage._replace(updates=model.lineage.updates + 1)
    kept = (kept or drawn_rows(model, size, seed)).scaled(decay)
    memory = Memory.empty(model.remembered.floor, model.remembered.guided)
    now = old = replace(model, candidates=[], path=[], history=lineage, memory=memory)
    for sample in _chunks(batches, settings):
        if tally.weight and sample.tally.weight:
            if settings.n_samples:
                raise ValueError(f"With n_samples, give at most {size} rows at a time.")
            kept = kept.thinned(size, now, seed)
        tally = tally.join(sample.tally)
        if sample.tally.weight:
            with full_precision(), one_blas_thread():
                batch = Reservoir.of(sample, settings.n_samples).judged(now)
                now = moved(now, float(kept.weights @ (~kept.waiting).double()), batch, freeze)
                kept, lost = kept.followed_by(batch), round(float(batch.weights[now.is_outlier(batch.rows)].sum()))
            now = replace(now, n=max(2.0, kept.total / now.copies), n_outliers=now.n_outliers + lost)
    tally.check()

    with full_precision(), one_blas_thread():
        if afresh or _needs_a_search(kept, now):
            kept = conformed(kept).distinct(seed)
            now = _searched(now, Overlap(old, kept), settings, freeze, afresh, report)
            kept = replace(kept, news=torch.zeros_like(kept.news)).judged(now)
        return now, kept.thinned(size, now, seed)


def _size(settings: Settings, model: Model) -> int:
    return Survey(settings.sample_size, settings.seed).size_for(model.mixture.dim)


def _chunks(batches: Iterable[tuple[Tensor, Tensor]], settings: Settings) -> Iterator[Survey]:
    """Samples that each hold all of their rows."""
    sample = Survey(settings.sample_size, settings.seed)
    for rows, weights in batches:
        while len(rows):
            room = sample.size_for(rows.shape[1]) - sample.tally.rows
            sample.update(rows[:room], weights[:room])
            rows, weights = rows[room:], weights[room:]
            if len(rows) or sample.tally.rows == sample.size:
                yield sample
                sample = Survey(settings.sample_size, settings.seed)
    yield sample


def _needs_a_search(kept: Reservoir, model: Model) -> bool:
    """Whether the rows have grown by a tenth, or those since the last search are too often strange."""
    news, searched = kept.news / model.copies, (kept.weights - kept.news) / model.copies
    if news.sum() >= _GROWTH * searched.sum():
        return bool(news.sum() + searched.sum() >= 2)
    levels = news.new_tensor([1 / model.n, *_LEVELS])
    strange = (kept.typicality < levels[:, None]).double()
    usual = news.sum() * levels.maximum(strange @ searched / searched.sum())
    return bool((strange @ news > _EXCESS * usual + _ERRORS * usual.sqrt() + 2).any())


def _searched(
    now: Model, overlap: Overlap, settings: Settings, freeze: bool, afresh: bool, report: Callable[[str], None]
) -> Model:
    """The ordinary fit of the reservoir, in the same warp. If the old components must stay, it only adds new groups."""
    kept, odds = overlap.kept, overlap.kept.units.clamp(min=1)
    drawn = float(kept.weights[kept.made_up].sum()) / kept.total
    floor = now.remembered.floor if drawn else None  # draws lie on no grid, and so hide it from the fit
    held = Held.of_rows(kept.rows, kept.weights / odds, odds, kept.times, settings, now.warp, floor)
    if freeze or (drawn > _MOST_DRAWS and not afresh):
        free = replace(settings, n_components=None, max_components=None, n_clusters=None)
        return with_newcomers(now, fit_held(held, free, report)[0], overlap, settings)
    found, capped = fit_held(held, settings, report)
    if capped:
        warn(f"The rows need more components than max_components={settings.max_components} allows.", LimitWarning)
    steady = steadied(found, overlap)
    allowed = settings.clusters_for(steady.tree.n_clusters) == steady.tree.n_clusters
    return numbered(steady if allowed and len(set(settings.cluster_bounds)) > 1 else found, overlap)
