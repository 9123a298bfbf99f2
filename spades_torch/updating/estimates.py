"""The sums of all rows so far, and the mixture that they give."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..blending.members import Members
from ..blending.partition import Partition
from ..blending.points import Points
from ..blending.pooling import Pooled
from ..blending.relations import flat_axes, slack_root
from ..data.arrays import to_numpy
from ..em.criterion import Criterion
from ..em.forms import DENSE, DIAGONAL, Blended, Estimable, Form
from ..em.gaussians import Gaussians
from ..em.problem import ranked
from ..em.rows import Moments, Rows
from ..em.structures import BLENDED, LOW_RANK, STRUCTURES, BlendedStructure, Limits, Structure
from ..fitting.settings import Settings
from ..mixture.model import Model
from .unblending import unblended

_WIDEST_SUMS = 128  # columns; with more, a matrix for each component would dwarf the fit
_LEAST_SHARE = 0.02  # of a member; leaving out fainter ones keeps a blend's ranks low
_FEW_COLUMNS = 4  # in so few, a covariance is cheap and a blend is not tried
_SETTLED, _MOST_POOLINGS = 0.0005, 8  # in nats a row for each column. The shared matrix creeps, and the steps add up.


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
        raw = unblended(mixture, model.n * mixture.weights) if form.correlated else mixture
        spreads = raw.in_form(form).covariances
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


def estimated(
    sums: Moments, floor: np.ndarray, settings: Settings, last: Form, members: tuple[Rows, Members] | None = None
) -> tuple[Gaussians, Structure]:
    """With the structure that these sums support best, if the user has named none.

    A blend starts from the `last` form, if that is one. Diagonal sums give it only with the `members` behind them.
    """
    (k, d), n, named = sums.means.shape, float(sums.counts.sum()), settings.covariance_type
    criterion, limits = Criterion("aic" if settings.criterion == "aic" else "bic", max(n, 2)), Limits(floor, np.ones(d))
    sums = _with_slack(sums, floor)
    can_blend = sums.form is DENSE or members is not None
    if named == BLENDED and can_blend:
        return _blend(sums, floor, criterion, last, members)[1:]

    usable = [s for s in STRUCTURES.values() if sums.form is DENSE or s.form is DIAGONAL]
    structures = [s for s in usable if s.name == named] or [s for s in usable if s.supported(k, d, n)] or usable
    score, structure = ranked(sums, structures, limits, criterion)[0]
    plain = score - 2 * sums.counts @ np.log(sums.counts / n), structure.maximise(sums, limits), structure
    if named != "auto" or not can_blend or d <= _FEW_COLUMNS:
        return plain[1:]
    return min(plain, _blend(sums, floor, criterion, last, members), key=lambda found: found[0])[1:]


def from_shares(model: Model, rows: Rows, shares: Tensor, settings: Settings) -> Model:
    """The model with components that have these shares, (K, n), of rows without gaps. Its tree is as it was."""
    assert model.memory
    values, masses = rows.columns.T, shares * rows.weights
    counts = masses.sum(1)
    means, named = masses @ values / counts[:, None], STRUCTURES.get(settings.covariance_type)
    form = named.form if named else DENSE if model.mixture.dim <= _WIDEST_SUMS else DIAGONAL
    scatter = np.stack([to_numpy(_scatter(values - mean, mass, form)) for mean, mass in zip(means, masses)])
    sums = Moments(np.zeros(2), to_numpy(counts), np.ones(len(counts)), to_numpy(means), scatter, form)

    members = None if form is DENSE else _members(rows, shares)
    mixture, structure = estimated(sums, model.memory.floor, settings, model.mixture.form, members)
    found = replace(model, mixture=mixture, structure=structure.name, n=max(2.0, float(counts.sum())))
    spreads = spreads_of(sums) if form_of_sums(found, settings) is form else None
    parameters = structure.parameters(*mixture.means.shape)
    return replace(found, n_parameters=parameters, memory=model.memory._replace(spreads=spreads))


def _scatter(gaps: Tensor, mass: Tensor, form: Estimable) -> Tensor:
    if not form.correlated:
        return mass @ gaps.square_()
    products = (gaps.T * mass) @ gaps
    return (products + products.T) / 2


def _members(rows: Rows, shares: Tensor) -> tuple[Rows, Members]:
    """Without the rows that belong to no component, which a blend would count as outliers."""
    owners, held = (shares >= _LEAST_SHARE * shares.amax(1, keepdim=True)).nonzero().T
    used, places = held.unique(return_inverse=True)
    return rows[used], Members.of(owners, places, shares[owners, held])


def _on_the_axes(sums: Moments, scale: np.ndarray) -> tuple[Rows, Members]:
    """A blend is made of rows. So each component gets two on each of its axes, which have just its sums."""
    k, d = sums.means.shape
    variances, axes = np.linalg.eigh(DENSE.rescaled(spreads_of(sums), 1 / scale))
    steps = axes.transpose(0, 2, 1) * np.sqrt(d * variances.clip(0))[..., None] * scale
    values = sums.means[:, None] + np.concatenate([steps, -steps], 1)
    rows = Rows.of(torch.from_numpy(values.reshape(-1, d)), torch.from_numpy(sums.counts.repeat(2 * d) / (2 * d)))
    return rows, Members.labelled(torch.arange(k, device="cpu").repeat_interleave(2 * d))


def _widths(sums: Moments, floor: np.ndarray) -> np.ndarray:
    """Of the columns, within the components."""
    return np.sqrt(np.maximum(sums.form.variances(sums.scatter).sum(0) / sums.counts.sum(), floor))


def _with_slack(sums: Moments, floor: np.ndarray) -> Moments:
    """As a blend needs it along any exact relations. All structures get it, so that their scores compare."""
    n, scale = sums.counts.sum(), _widths(sums, floor)
    if sums.form is not DENSE or n - len(sums.counts) < len(floor):  # so few rows always lie in a subspace
        return sums
    relations = flat_axes(DENSE.rescaled(sums.scatter.sum(0) / n, 1 / scale))
    root = slack_root(relations, floor / scale**2) * scale
    return replace(sums, scatter=sums.scatter + sums.counts[:, None, None] * (root.T @ root))


def _blend(
    sums: Moments, floor: np.ndarray, criterion: Criterion, last: Form, given: tuple[Rows, Members] | None
) -> tuple[float, Gaussians, Structure]:
    d, centre = len(floor), sums.counts @ sums.means / sums.counts.sum()
    scale = _widths(sums, floor)
    rows, members = given or _on_the_axes(sums, scale)
    rows = Rows.of((rows.columns.T - rows.tensor(centre)) / rows.tensor(scale), rows.weights)
    points = Points(rows, floor / scale**2, criterion)
    if isinstance(last, Blended) and not last.constants.any():
        partition = _settled(Partition.of(points, members, Pooled(last.rescaled(1 / scale).shared, 0.0)))
    else:
        partition = _settled(Partition.afresh(points, members))
    found = partition.mixture.moved(scale, centre)
    assert isinstance(found.form, Blended)
    mixture = Gaussians(found.weights, sums.means, found.covariances, found.form.with_constants(np.zeros(d)))

    # A blend that is widened for new rows fits its own so loosely that the price can be less than its means'.
    structure = BlendedStructure.of(mixture, max(sums.means.size, round(_price(partition, rows) / criterion.cost)))
    return partition.score + 2 * sums.counts.sum() * np.log(scale).sum(), mixture, structure


def _settled(start: Partition) -> Partition:
    """The same members, once pooling their scatters again hardly improves the shared matrix."""
    members, points = start.members, start.points
    partition, bar = start.following(members), 2 * _SETTLED * points.criterion.n * len(points.floor)
    for _ in range(_MOST_POOLINGS):
        partition, score = min(partition, partition.following(members)), partition.score
        if score - partition.score < bar:
            break
    return partition


def _price(partition: Partition, rows: Rows) -> float:
    """What the misfit lacks of the score. As in the score, each row stays with the components that it was given to."""
    members, (density, shares) = partition.members, rows.posterior(partition.mixture)
    joint = density[members.rows] + shares[members.owners, members.rows].clamp(min=1e-300).log()
    misfit = -2 * float(joint @ (members.shares * rows.weights[members.rows]))
    return partition.score - misfit + 2 * partition.scatters.entropies.sum()


def _times(factors: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    return (covariances.T * factors).T
