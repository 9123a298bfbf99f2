"""The sums of all rows so far, and the mixture that they give."""

import numpy as np
import torch

from ..blending.members import Members
from ..blending.partition import Partition
from ..blending.points import Points
from ..em.criterion import Criterion
from ..em.forms import DENSE, DIAGONAL, Blended, Estimable
from ..em.gaussians import Gaussians
from ..em.problem import ranked
from ..em.rows import Moments, Rows
from ..em.structures import BLENDED, LOW_RANK, STRUCTURES, BlendedStructure, Limits, Structure
from ..fitting.settings import Settings
from ..mixture.model import Model

_WIDEST_SUMS = 128  # columns; with more, a matrix for each component would dwarf the fit
_FEW_COLUMNS = 4  # in so few, a covariance is cheap and a blend is not tried


def form_of_sums(model: Model, settings: Settings) -> Estimable | None:
    """None if the covariances must stay as they are."""
    mixture, named = model.mixture, settings.covariance_type
    if mixture.dim <= _WIDEST_SUMS and named != LOW_RANK:
        return STRUCTURES[named].form if named in STRUCTURES else DENSE
    return mixture.form if isinstance(mixture.form, Estimable) else None


def sums_of(model: Model, form: Estimable, decay: float) -> Moments:
    """Until an update has gathered the rows' own covariances, the components' stand for them."""
    mixture, spreads = model.mixture, model.memory and model.memory.spreads
    if spreads is None or spreads.ndim != 2 + form.correlated:
        spreads = mixture.in_form(form).covariances
    counts = np.maximum(decay * model.n * mixture.weights, 1e-100)
    return Moments(np.zeros(2), counts, np.ones_like(counts), mixture.means, _times(counts, spreads), form)


def spreads_of(sums: Moments) -> np.ndarray:
    return _times(1 / sums.counts, sums.scatter)


def added(old: Moments, new: Moments) -> Moments:
    """`new` may have more components, at its end."""
    k, counts, means, scatter = len(old.counts), new.counts.copy(), new.means.copy(), new.scatter.copy()
    gaps, share = new.means[:k] - old.means, new.counts[:k] / (old.counts + new.counts[:k])
    counts[:k] += old.counts
    means[:k] = old.means + share[:, None] * gaps
    scatter[:k] += old.scatter + old.form.outer(gaps * (old.counts * share)[:, None], gaps)
    return Moments(np.zeros(2), counts, np.ones_like(counts), means, scatter, old.form)


def estimated(sums: Moments, floor: np.ndarray, settings: Settings) -> tuple[Gaussians, Structure]:
    """With the structure that these sums support best, if the user has named none."""
    (k, d), n, named = sums.means.shape, float(sums.counts.sum()), settings.covariance_type
    criterion, limits = Criterion("aic" if settings.criterion == "aic" else "bic", max(n, 2)), Limits(floor, np.ones(d))
    if named == BLENDED and sums.form is DENSE:
        return _blend(sums, floor, criterion)[1:]

    usable = [s for s in STRUCTURES.values() if sums.form is DENSE or s.form is DIAGONAL]
    structures = [s for s in usable if s.name == named] or [s for s in usable if s.supported(k, d, n)] or usable
    score, structure = ranked(sums, structures, limits, criterion)[0]
    plain = score - 2 * sums.counts @ np.log(sums.counts / n), structure.maximise(sums, limits), structure
    if named != "auto" or sums.form is not DENSE or not _FEW_COLUMNS < d <= _WIDEST_SUMS:
        return plain[1:]
    return min(plain, _blend(sums, floor, criterion), key=lambda found: found[0])[1:]


def _blend(sums: Moments, floor: np.ndarray, criterion: Criterion) -> tuple[float, Gaussians, Structure]:
    """A blend is made of rows. So each component gets two on each of its axes, which have just its sums."""
    (k, d), spreads = sums.means.shape, spreads_of(sums)
    centre = sums.counts @ sums.means / sums.counts.sum()
    scale = np.sqrt(np.maximum(DENSE.variances(sums.scatter.sum(0)) / sums.counts.sum(), floor))
    variances, axes = np.linalg.eigh(DENSE.rescaled(spreads, 1 / scale))
    steps = axes.transpose(0, 2, 1) * np.sqrt(d * variances.clip(0))[..., None]
    values = ((sums.means - centre) / scale)[:, None] + np.concatenate([steps, -steps], 1)

    rows = Rows.of(torch.from_numpy(values.reshape(-1, d)), torch.from_numpy(sums.counts.repeat(2 * d) / (2 * d)))
    members = Members.labelled(torch.arange(k, device="cpu").repeat_interleave(2 * d))
    partition = Partition.afresh(Points(rows, floor / scale**2, criterion), members).following(members)
    found = partition.mixture.moved(scale, centre)
    assert isinstance(found.form, Blended)
    mixture = Gaussians(found.weights, sums.means, found.covariances, found.form.with_constants(np.zeros(d)))

    misfit = float(criterion.misfit(rows.moments(partition.mixture, DIAGONAL).likelihoods))
    structure = BlendedStructure.of(mixture, max(k * (d + 1), round((partition.score - misfit) / criterion.cost)))
    return partition.score + 2 * sums.counts.sum() * np.log(scale).sum(), mixture, structure


def _times(factors: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    return (covariances.T * factors).T
