"""One update: find what is new in some rows, add components there, and move the old ones by their sums."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..clusters.grouping import drawn_tree, ordinary_components
from ..clusters.tree import Tree
from ..columns.warp import NO_WARP
from ..compiled.blas import one_blas_thread
from ..data.arrays import full_precision, to_numpy
from ..data.tally import Tally
from ..em.forms import DIAGONAL
from ..em.gaps import drawn
from ..em.gaussians import Gaussians, join
from ..em.rows import Rows
from ..em.structures import STRUCTURES
from ..evidence.counting import weighed
from ..fitting.settings import Settings
from ..fitting.sweeps import Survey
from ..inference.composition import compose
from ..mixture.memory import Memory
from ..mixture.model import Model, count_parameters, simplified
from ..mixture.typicality import Reference
from ..notices import LimitWarning, warn
from .balance import Balance
from .births import FEWEST, Births, are_lone
from .estimates import added, estimated, form_of_sums, spreads_of, sums_of
from .excess import CHANCE, strange_tail
from .lineage import extended
from .misgivings import voice_misgivings
from .piles import Depths, is_guided, late_piles
from .placing import Signs
from .young.revision import Latest
from .young.youth import finer_floor, is_young, matured, with_first_cells

_STRANGE = 0.003  # a row of lower typicality waits to see whether more like it come
_DOUBTFUL = 0.05  # and one of higher never waits. In many columns, a fit of few rows explains few fresh ones.
_RARE = 0.05  # the share of ordinary batches whose strangest row sets off a search
_MOST_WAITING = 256  # rows; the oldest then count as ordinary, or as outliers
_FEW_ROWS = 30  # too few for a composition
_SURE_TO_BELONG = 40  # rows. A newcomer with fewer that would join an old cluster waits, as it could never leave again.
_REMEMBERED = 400  # rows' worth of earlier surprises, in the reference for typicality
_PIECES = 20  # into which each earlier quantile is cut, so that the reference stays as fine
_STEPS = 3  # of EM on the new rows
_LEAST_FLOOR = 1e-4  # of the narrowest variance, for a model that does not know its columns' resolution


def updated(
    model: Model, batches: Iterable[tuple[Tensor, Tensor]], settings: Settings, freeze: bool, decay: float
) -> Model:
    """`settings.n_samples` is that of the new rows."""
    total, now = Tally(), replace(model, warp=NO_WARP, outlines=None, candidates=[], path=[])
    for sample in _chunks(batches, settings):
        first, total = not total.weight, total.join(sample.tally)
        if not sample.tally.weight:
            continue
        if settings.n_samples and not first:
            raise ValueError(f"With n_samples, give at most sample_size={settings.sample_size} rows at a time.")
        rows, weights, _ = sample.result()
        evidence, repeats = weighed(sample, settings.n_samples)
        rows, weights = model.enter(rows), weights * (evidence.n / weights.sum())
        now = replace(now, piles=now.piles + late_piles(now, rows, weights, max(1.0, float(repeats.max()))))
        with full_precision(), one_blas_thread():
            now = _Update(now, settings, freeze, decay if first else 1.0).run(rows, weights)
    total.check()
    unmoved = freeze and len(now.mixture) == len(model.mixture)
    return replace(now, warp=model.warp, outlines=model.outlines if unmoved else None)


def begun(model: Model, batches: Iterable[tuple[Tensor, Tensor]], settings: Settings) -> Model:
    """A fit of these rows, with their cells if it is young."""
    if not is_young(model, settings):
        return model
    sample = next(_chunks(batches, settings))
    if not 0 < sample.tally.rows < sample.size:  # the rows could be read only once, or they are many
        return model
    rows, weights, _ = sample.result()
    plain, usual = replace(model, warp=NO_WARP, outlines=None), ~model.is_outlier(rows)
    rows, weights = model.enter(rows[usual]), weights[usual] * (model.n / weights.sum())
    with full_precision(), one_blas_thread():
        spread, parts, _ = Depths(plain, rows, weights).under(model.mixture)
        return replace(model, memory=with_first_cells(plain, Rows.of(spread, parts), settings).memory)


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


class _Update:
    """The model has no warp, and the rows are on its scale."""

    def __init__(self, model: Model, settings: Settings, freeze: bool, decay: float) -> None:
        self.model, self.settings, self.freeze, self.decay = model, settings, freeze, decay
        memory = model.memory or Memory.empty(_LEAST_FLOOR * model.mixture.variances.min(0))
        self.memory = memory._replace(guided=is_guided(model))
        self.form, self.young = form_of_sums(model, settings), not freeze and is_young(model, settings)

    def run(self, values: Tensor, weights: Tensor) -> Model:
        model, memory, like = self.model, self.memory, Rows.of(values)
        found = model.surprises(values)
        self.batch, self.typicality = Rows.of(values, weights), model.known_rows.typicality(to_numpy(found))
        if self.young:
            growth = self._total(self.batch) / model.n
            self.memory = memory._replace(floor=finer_floor(memory.floor, self.batch, growth))
        strange = torch.cat([like.tensor(np.ones(len(memory.weights), bool)), self._strange(values, weights, found)])
        pool = torch.cat([like.tensor(memory.waiting), values])
        mass = torch.cat([like.tensor(memory.weights * self.decay), weights])
        self.pool = Rows.of(pool, mass)
        depths = Depths(model, pool, mass)
        spread, parts, sources = depths.as_far_as_known(_STRANGE)

        rows, lone = Rows.of(spread, parts), strange & are_lone(self.pool, model.mixture)
        mixture, clusters = self._searched(rows.counting_only(~lone[sources]), sources, strange)
        if memory.guided:
            rows = Rows.of(*depths.under(mixture)[:2])
        newborn = (Rows.of(pool).posterior(mixture)[1][len(model.mixture) :].sum(0) > 0.5) & ~lone
        waiting = (strange & ~newborn).nonzero()[:, 0][-max(_MOST_WAITING, int(self._least_rows(rows))) :]
        lost = strange & ~newborn & model.is_outlier(pool)
        lost[waiting] = False
        taken = ~lost.index_fill(0, waiting, True)

        now = self._moved(mixture, rows.counting_only(taken[sources]))
        usual = to_numpy(weights * ~newborn[-len(values) :])
        free = drawn_tree(now.mixture, now.n)
        now = self._regrouped(now, extended(model.tree, clusters, free), to_numpy(found), usual)
        if self.young:
            kept = (~lost[sources] & (rows.weights > 0)).nonzero()[:, 0]
            latest = Latest(rows[kept], ~taken[sources[kept]], sources[kept] >= len(memory.weights))
            unrevised = now.mixture
            now, still = matured(model, now, latest, self.settings, self.decay)
            waiting = sources[kept[still]].unique()
            if now.mixture is not unrevised:
                free = drawn_tree(now.mixture, now.n)
        voice_misgivings(model, now.clusters, free)  # on the final model, because the next update takes it for old news
        assert now.memory
        memory = now.memory._replace(waiting=to_numpy(pool[waiting]), weights=to_numpy(mass[waiting]))
        return replace(now, memory=memory, n_outliers=model.n_outliers + round(float(mass[lost].sum())))

    def _strange(self, values: Tensor, weights: Tensor, found: Tensor) -> Tensor:
        """SPADES tells how much of the rows the known clusters leave unexplained, and typicality which rows."""
        strange = torch.from_numpy(self.typicality < _STRANGE).to(found.device)
        if len(values) >= _FEW_ROWS:
            n = max(2.0, float(weights.sum()))
            unexplained = compose(self.model, [(values, weights)], "cluster", None, n).unexplained
            order = found.argsort(descending=True)
            first = order[weights[order].cumsum(0) <= unexplained * weights.sum()]
            strange[first] |= torch.from_numpy(self.typicality < _DOUBTFUL).to(found.device)[first]
        return strange

    def _searched(self, rows: Rows, sources: Tensor, strange: Tensor) -> tuple[Gaussians, np.ndarray]:
        """The old components and any new ones, and their clusters. Each row has its source in the pool.

        Mildly strange rows and those that upset the balance are searched too, although they do not wait.
        """
        model, batch, first = self.model, self.batch, len(self.memory.weights)
        suspects = strange.clone()
        suspects[first:] |= batch.tensor(strange_tail(self.typicality, to_numpy(batch.weights)))
        has_news = self._has_news(float(batch.weights @ suspects[first:].double()))

        fresh = (sources >= first).nonzero()[:, 0]
        balance = Balance(model, drawn(rows[fresh], model.mixture, np.random.default_rng(self.settings.seed)))
        upsetting = balance.upsetting()
        suspects[sources[fresh[upsetting]]] = True
        if not has_news and len(upsetting) < FEWEST:
            return model.mixture, model.clusters
        signs = Signs(model, batch, self.typicality, self.pool, balance, self._total(batch))
        return self._grown(rows, (suspects[sources] & (rows.weights > 0)).nonzero()[:, 0], signs)

    def _has_news(self, strange: float) -> bool:
        """Whether the batch has more strange rows, or a stranger one, than chance brings."""
        n = float(self.batch.weights.sum())
        expected = _STRANGE * n
        return strange > expected + CHANCE * expected**0.5 or self.typicality.min() < min(_RARE / n, _STRANGE)

    def _total(self, rows: Rows) -> float:
        return self.decay * self.model.n + float(rows.weights.sum())

    def _least_rows(self, rows: Rows) -> float:
        total = self._total(rows)
        return self.settings.least_share(total * self.model.copies) * total

    def _grown(self, rows: Rows, suspects: Tensor, signs: Signs) -> tuple[Gaussians, np.ndarray]:
        old, total, settings = self.model.mixture, self._total(rows), self.settings
        counts = old.weights * (self.decay * self.model.n) + rows.moments(old, DIAGONAL).counts
        births = Births(old.weighted(counts / counts.sum()), self.form, self.memory.floor, rows, total)
        if (new := births.surviving(suspects, settings)) is None:
            return old, self.model.clusters

        new = new[np.argsort(-new.weights, kind="stable")]
        grown = _both(old, new)
        free = drawn_tree(grown, total)
        clusters = signs.clusters(grown, free, settings.n_clusters)[len(old) :]
        counts = new.weights * total
        large = np.bincount(clusters, counts)[clusters] >= self._least_rows(rows)
        apart = clusters >= self.model.tree.n_clusters
        ready = np.flatnonzero(np.where(apart, large, counts >= _SURE_TO_BELONG))
        room = max(0, (settings.n_components or settings.max_components or len(old) + len(new)) - len(old))
        if len(ready) > room:
            warn("The new rows need more components than n_components or max_components allows.", LimitWarning)
        ready = ready[:room]
        return _both(old, new[ready]) if len(ready) else old, np.r_[self.model.clusters, clusters[ready]]

    def _moved(self, mixture: Gaussians, rows: Rows) -> Model:
        """After EM on the new rows, beside the sums of the old ones."""
        model, form, k = self.model, self.form, len(self.model.mixture)
        old = sums_of(model, form or DIAGONAL, self.decay)
        name, parameters = model.structure, model.n_parameters * len(mixture) // k
        last = model.mixture.form
        for _ in range(_STEPS):
            sums = added(old, rows.moments(mixture, old.form))
            if self.freeze or form is None:
                means = np.r_[mixture.means[:k], sums.means[k:]] if self.freeze else sums.means
                mixture = Gaussians(sums.counts / sums.counts.sum(), means, mixture.covariances, mixture.form)
            else:
                mixture, structure = estimated(sums, self.memory.floor, self.settings, last)
                name, parameters, last = structure.name, structure.parameters(*mixture.means.shape), mixture.form

        if self.freeze and form and len(mixture) > k:
            name, mixture = simplified(mixture)
        if name in STRUCTURES:
            parameters = count_parameters(name, mixture)
        memory = self.memory._replace(spreads=None if self.freeze or form is None else spreads_of(sums), cells=None)
        n = max(2.0, float(sums.counts.sum()))
        return replace(model, mixture=mixture, structure=name, n=n, n_parameters=parameters, memory=memory)

    def _regrouped(self, now: Model, tree: Tree, found: np.ndarray, usual: np.ndarray) -> Model:
        """With its tree, and with the new rows' surprises, which were found before the model saw them."""
        model, known = self.model, self.model.known_rows
        ordinary = np.r_[known.ordinary, ordinary_components(now.mixture, tree, 0)[len(model.mixture) :]]
        # Old rows fade, because a model that knew less found them more surprising.
        then = np.sqrt(known.shares) * (min(self.decay * model.n, _REMEMBERED) / np.sqrt(known.shares).sum())
        usual = usual * (self.typicality > _STRANGE / 10) + 1e-100
        pieces = (np.r_[known.surprises.repeat(_PIECES), found], np.r_[then.repeat(_PIECES) / _PIECES, usual])
        reference = Reference.of(ordinary, *map(torch.from_numpy, pieces))
        return replace(now, tree=tree, reference=reference)


def _both(old: Gaussians, new: Gaussians) -> Gaussians:
    return join([old.weighted(old.weights * (1 - new.weights.sum())), new], new.form)
