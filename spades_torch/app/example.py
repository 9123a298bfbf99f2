"""The built-in example: tilted Gaussians of uneven size and weight."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..data.arrays import check_count
from ..tables.table import Table


def generate(rows: int, components: int, seed: int) -> Table:
    rng = np.random.default_rng(check_count("data.seed", seed, least=0))
    side = int(np.ceil(np.sqrt(check_count("data.components", components)))) + 1
    cells = rng.choice(side**2, components, replace=False)
    centres = 7.0 * np.c_[cells // side, cells % side] + rng.uniform(-1, 1, (components, 2))
    shapes = np.linalg.qr(rng.normal(size=(components, 2, 2)))[0] * rng.uniform(0.4, 1.5, (components, 1, 2))
    truth = rng.choice(components, check_count("data.rows", rows), p=rng.dirichlet(np.full(components, 5.0)))
    values = centres[truth] + np.einsum("nij,nj->ni", shapes[truth], rng.normal(size=(rows, 2)))
    return Table("the built-in example", ["x", "y"], values, np.ones(rows, bool), truth=truth)


def recovered(truth: np.ndarray, labels: np.ndarray) -> int:
    """How many true components have a fitted one of their own that shares at least 80% of the rows of both."""
    shared = np.zeros((truth.max() + 1, labels.max() + 1))
    np.add.at(shared, (truth, labels), 1)
    agreement = shared / np.maximum(np.maximum(shared.sum(1, keepdims=True), shared.sum(0)), 1)
    return int((agreement[linear_sum_assignment(-agreement)] >= 0.8).sum())
