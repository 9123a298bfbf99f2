"""Try whether one censored Gaussian for each cluster explains the piles, and whether censoring serves at all.

A search sees censored values at depths that ignore the other columns. That weakens correlations, and it spends
components on the difference.
"""

import numpy as np

from ..clusters.tree import Tree
from ..columns.censored.depths import censored_em
from ..compiled.gaussian import WIDEST_DENSE
from ..em.expectation import NOTHING
from ..em.forms import DENSE
from ..em.gaussians import Gaussians, join
from ..em.structures import STRUCTURES
from .preparation import Held
from .settings import Settings
from .state import Found

_MOST_ROWS = 8000
_MOST_STEPS, _TOLERANCE = 60, 0.02  # nats
_ROUNDING = 1e-6  # a smaller loading of one standardised column on another is none
_TOLERABLE = 0.07  # nats a row for each column
_FILLING_STEPS = 3  # of EM for one Gaussian, which only gaps need
_HOPE = 10  # times its last gain is more than EM will yet gain in all


def guide_for(found: Found, tree: Tree, settings: Settings) -> Gaussians | None:
    """In the user's units, or None if the fit's own components describe what was observed better."""
    frame, fit, problem = found.frame, found.fit, found.search.problem
    structure = STRUCTURES.get(settings.covariance_type, STRUCTURES["full"])
    owners = np.arange(len(fit)) if settings.n_components else tree.of_component
    count = owners.max() + 1
    if (
        not frame.bounds
        or len(frame.centre) > WIDEST_DENSE
        or not structure.supported(count, frame.dim, problem.evidence)
    ):
        return None
    # A column that is computed from a censored one would pin each depth to its limit.
    if (np.abs(frame.loading[:, [bound.column for bound in frame.bounds]]) > _ROUNDING).any():
        return None

    rows = problem.rows.every(len(problem.rows) // _MOST_ROWS + 1)
    worth = float(problem.rows.weights.sum() / rows.weights.sum())
    rng = np.random.default_rng(settings.seed)
    own = fit.mixture.in_form(DENSE)
    spared = fit.structure.parameters(len(fit), frame.dim) - structure.parameters(count, frame.dim)
    to_beat = next(censored_em(rows, frame.bounds, own, structure, problem.limits, rng))[1]
    to_beat = to_beat - problem.criterion.cost * problem.inflation * spared / 2 / worth if count < len(fit) else -np.inf

    start, last = join([own.pooled(np.flatnonzero(owners == c)[None]) for c in range(count)]), -np.inf
    steps = censored_em(rows, frame.bounds, start, structure, problem.limits, rng)
    for _step in range(_MOST_STEPS):
        guide, likelihood, _ = next(steps)
        gain, last = likelihood - last, likelihood
        if gain * worth < _TOLERANCE * problem.inflation or likelihood + _HOPE * gain < to_beat:
            break
    return frame.restore(guide.normalised(), structure).in_form(DENSE) if last > to_beat else None


def spoils_the_density(found: Found, held: Held) -> bool:
    """Whether the mixture gives the rows, as they were recorded, clearly less density than one Gaussian does.

    Users get that density. It is low where many values are censored, and the others tell just how deep those lie.
    """
    frame, fit = found.frame, found.fit
    if not frame.censoring.piles or frame.dim == 1:
        return False
    problem = held.problem(frame.uncensored(), Settings())
    rows = problem.rows = problem.rows.with_background(NOTHING)
    structure = STRUCTURES["full" if fit.mixture.form.correlated or len(fit) > 1 else "diag"]
    one = problem.start(fit.mixture.dense.pooled(np.arange(len(fit))[None]), structure, _FILLING_STEPS)
    loss = (rows.log_density(one.mixture) - rows.log_density(fit.mixture)) @ rows.weights / rows.weights.sum()
    return float(loss) > _TOLERABLE * frame.dim
