"""`GaussianDictionary`: the Gaussian family, with a constructor that draws on the search."""

from typing import Any, Self

import numpy as np

from ..compiled.blas import one_blas_thread
from ..data.arrays import as_seed
from ..data.batches import Batches
from ..dictionaries.gaussian import GaussianFamily
from ..em.gaussians import join
from ..fitting.preparation import Held
from ..fitting.settings import Settings
from ..fitting.sweeps import Survey
from ..search.ladder import climb


class GaussianDictionary(GaussianFamily):
    """The densities N(means_j, Σ_j).

    Args:
        means: (M, d), or (M,) in one dimension.
        scales: standard deviations: a float, (M,) or (M, d). The default is 1.
        covariances: matrices, (M, d, d) or one (d, d) for all, in place of `scales`.
    """

    @classmethod
    def multiscale(
        cls, X: Any, *, sample_weight: Any = None, max_components: int | None = None, random_state: int = 0
    ) -> Self:
        """The pool of the automatic search: all components of quick mixtures with K = 1, 2, 3, 4, 6, 9, 13, …"""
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
        means, covariances = problem.rows.tensor(pool.means), problem.rows.tensor(pool.covariances)
        return cls(means, covariances=covariances) if covariances.ndim == 3 else cls(means, covariances.sqrt())
