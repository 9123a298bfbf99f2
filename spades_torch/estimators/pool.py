"""The search's candidate components, for use as a dictionary."""

from typing import Any

import numpy as np
from torch import Tensor

from ..compiled.blas import one_blas_thread
from ..data.arrays import as_seed
from ..data.batches import Batches
from ..em.gaussians import join
from ..fitting.preparation import Held
from ..fitting.settings import Settings
from ..fitting.sweeps import Survey
from ..search.ladder import climb


def multiscale_pool(X: Any, sample_weight: Any, max_components: int | None, random_state: Any) -> tuple[Tensor, Tensor]:
    """Means and covariances (matrices, or variances) of every level of the ladder, in the user's units."""
    settings = Settings(max_components=max_components, seed=as_seed(random_state))
    sample = Survey(settings.sample_size, settings.seed)
    for rows, weights in Batches(X, sample_weight):
        sample.update(rows, weights)
    sample.tally.check()
    with one_blas_thread():
        held = Held.of(sample, settings)
        frame, problem = held.frame, held.problem(held.frame, settings)
        levels = climb(problem, np.random.default_rng(settings.seed), max_components or len(problem.rows))
    pool = join([frame.restore(level.mixture, level.structure) for level in levels])
    return problem.rows.tensor(pool.means), problem.rows.tensor(pool.covariances)
