"""What stands in for rows that are not at hand: draws from the mixture, and strange rows with noise on them."""

from dataclasses import replace

import numpy as np
import torch

from ..columns.collinear import independent, rounding_of
from ..columns.piles import clipped, find_limits
from ..columns.scale import Tallies
from ..data.arrays import to_numpy
from ..data.sampling import row_hashes
from ..em.forms.spikes import like
from ..mixture.imputation import impute
from ..mixture.model import Model
from .reservoir import Reservoir

_NEARLY = 0.05  # of the draws may pass a limit, and by so many widths the typical one may miss a computed column
_MOST_WAITING = 256  # rows that a saved fit has stand-ins for


def drawn_rows(model: Model, size: int, seed: int) -> Reservoir:
    """At most `size` draws, which with the waiting rows have the weight of all earlier ones."""
    memory, mixture, rng = model.remembered, model.mixture, np.random.default_rng([seed, model.lineage.updates])
    n = max(model.n - memory.weights[:, 0].sum() / model.copies, 1)
    counts = np.ceil(mixture.weights * min(n, size)).astype(np.int64)
    labels = np.arange(len(mixture)).repeat(counts)
    values = np.r_[mixture.means[labels] + mixture.deviations(labels, rng), memory.waiting]
    units = n * mixture.weights[labels] / counts[labels]
    weights = torch.from_numpy(np.r_[np.c_[units * model.copies, 0 * units], memory.weights])
    waiting = torch.arange(len(values), device="cpu") >= len(labels)
    units = torch.from_numpy(np.r_[units, np.ones(len(memory.waiting))])
    found = Reservoir.plain(model.recorded(torch.from_numpy(values)), weights[:, 0], units, 0 * units + model.copies)
    return replace(found, news=weights[:, 1], made_up=~found.made_up, waiting=waiting, typicality=(~waiting).double())


def conformed(kept: Reservoir) -> Reservoir:
    """With draws that obey the limits and the computed columns of the real rows, where they nearly do already.

    A search would else tell the real rows from the draws, and take them for new groups.
    """
    real, draws = kept.rows[~kept.made_up], kept.rows[kept.made_up]
    if not len(draws) or len(real) < 2:
        return kept
    limits = find_limits(Tallies.of(real, real.new_ones(len(real))), 1.0)
    passed = (((draws[:, end.column] - end.limit) * end.side > 0).double().mean() for end in limits)
    draws = clipped([end for end, share in zip(limits, passed) if share < _NEARLY], draws)

    real = real[~real.isnan().any(1)]
    if len(real) > 2 * real.shape[1] and (varies := real.std(0) > 0).any():
        centre, scale = real[:, varies].mean(0), real[:, varies].std(0)
        free, loading = independent((real[:, varies] - centre) / scale, rounding_of(*map(to_numpy, (centre, scale))))
        z = (draws[:, varies] - centre) / scale
        errors = z[:, free] @ like(z, loading).T - z
        errors[:, free] = 0  # not even a rounding error may move a value off its limit
        draws[:, varies] += errors * ((errors.abs() < _NEARLY).double().mean(0) >= 0.5) * scale
    return replace(kept, rows=kept.rows.index_put((kept.made_up,), draws))


def with_stand_ins(model: Model, kept: Reservoir) -> Model:
    """For a file: the model with a stand-in for each waiting row, so that a group can trickle in between saves.

    A stand-in is the row plus a draw of the typical component's noise. A row always gets the same noise, which several
    files could else average away, and its seed is no part of them.
    """
    mixture, kept = model.mixture, kept[kept.waiting.nonzero()[:, 0][-_MOST_WAITING:]]
    values, typical = np.empty(kept.rows.shape), mixture.form.average(mixture.covariances, mixture.weights)
    for i, key in enumerate(row_hashes(kept.rows, 0).tolist()):
        rng = np.random.default_rng([kept.secret, key])
        row = to_numpy(model.enter(impute(model, kept.rows[i : i + 1], rng)))
        values[i] = row if kept.made_up[i] else row + mixture.form.colour(typical, rng.standard_normal(row.shape))
    weights = to_numpy(torch.stack([kept.weights, kept.news], 1))
    return replace(model, memory=model.remembered._replace(waiting=values, weights=weights))
