"""All inner products of M functions from one shared rule, which makes their Gram matrix positive semi-definite.

SciPy's adaptive rules would integrate the M² products, with a call to every function for every panel. Here only
the M squares steer the refinement, and each round evaluates all its panels in one call.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import ndarray

Functions = Callable[[ndarray], ndarray]  # rows (n, d) to values (n, M)
_ORDER = {1: 8, 2: 5}
_TOLERANCE = {1: 1e-11, 2: 1e-8}  # for one panel, relative to the whole integral
_DEPTH = {1: 120, 2: 14}
_MOST_PANELS = 20_000  # refined in one round
_VALUES = 2**21


class Integrals(NamedTuple):
    gram: ndarray  # (M, M)
    masses: ndarray  # (M,): the integrals of the functions themselves
    lowest: ndarray  # (M,): the least and the greatest value met
    highest: ndarray
    doubt: ndarray  # (M,): the share of each squared norm that refinement could not settle
    soaring: ndarray  # (M,): whether the largest value kept growing as panels shrank


def by_quadrature(functions: Functions, size: int, edges: list[ndarray]) -> Integrals:
    """Adaptive Gauss-Legendre panels, starting from the boxes between each axis's sorted `edges`."""
    d = len(edges)
    nodes, weights = np.polynomial.legendre.leggauss(_ORDER[d])
    nodes = np.array(list(itertools.product((nodes + 1) / 2, repeat=d)))
    weights = np.prod(list(itertools.product(weights / 2, repeat=d)), 1)
    corners = np.array(list(itertools.product((0.0, 0.5), repeat=d)))
    fine_nodes = (corners[:, None] + nodes / 2).reshape(-1, d)
    fine_weights = np.tile(weights, len(corners)) / len(corners)

    def evaluate(low: ndarray, width: ndarray, at: ndarray) -> ndarray:
        values = functions((low[:, None] + width[:, None] * at).reshape(-1, d))
        return np.nan_to_num(values, nan=0, posinf=0).reshape(len(low), len(at), size)  # a node may round onto a pole

    low = np.array(list(itertools.product(*(e[:-1] for e in edges))))
    width = np.array(list(itertools.product(*(np.diff(e) for e in edges))))
    gram, masses, doubt, lowest = np.zeros((size, size)), np.zeros(size), np.zeros(size), np.zeros(size)
    tops, step = [np.zeros(size)], max(1, _VALUES // (size * len(fine_nodes)))
    for depth in range(_DEPTH[d]):
        batches = [slice(start, start + step) for start in range(0, len(low), step)]
        coarse = (
            np.concatenate([weights @ evaluate(low[b], width[b], nodes) ** 2 for b in batches]) * width.prod(1)[:, None]
        )
        scale, top, open_panels = gram.diagonal() + coarse.sum(0), tops[-1], []
        for b in batches:
            values, volume = evaluate(low[b], width[b], fine_nodes), width[b].prod(1)[:, None]
            squares = fine_weights @ values**2 * volume
            error = np.abs(squares - coarse[b]) > _TOLERANCE[d] * scale
            last = depth == _DEPTH[d] - 1 or len(low) > _MOST_PANELS
            closed = ~error.any(1) | last | (width[b] < 1e-11 * np.abs(low[b])).any(1)
            doubt += (np.abs(squares - coarse[b]) * error)[closed].sum(0)
            weighted = (values[closed] * (volume[closed] * fine_weights)[..., None]).reshape(-1, size)
            gram += weighted.T @ values[closed].reshape(-1, size)
            masses += weighted.sum(0)
            top, lowest = np.maximum(top, np.abs(values).max((0, 1))), np.minimum(lowest, values.min((0, 1)))
            open_panels.append(~closed)
        tops.append(top)
        going = np.concatenate(open_panels)
        if not going.any():
            break
        low = (low[going, None] + width[going, None] * corners).reshape(-1, d)
        width = width[going].repeat(len(corners), 0) / 2
    soaring = (np.diff(np.log(np.array(tops[1:]) + 1e-300), axis=0) > 0.005).sum(0) >= 10
    return Integrals(gram, masses, lowest, tops[-1], doubt / np.maximum(gram.diagonal(), 1e-300), soaring)


def by_sampling(
    functions: Functions, size: int, draws: ndarray, proposal: Callable[[ndarray, ndarray], ndarray]
) -> Integrals:
    """Importance sampling. `proposal(rows, values)` is the density that `draws` came from."""
    gram, masses, lowest, highest, largest = np.zeros((size, size)), *np.zeros((4, size))
    for rows in np.array_split(draws, len(draws) * size // _VALUES + 1):
        values = np.nan_to_num(functions(rows), nan=0, posinf=0)
        weighted = values / (len(draws) * np.maximum(proposal(rows, values), 1e-300))[:, None]
        gram += weighted.T @ values
        masses += weighted.sum(0)
        lowest, highest = np.minimum(lowest, values.min(0)), np.maximum(highest, np.abs(values).max(0))
        largest = np.maximum(largest, (weighted * values).max(0))
    # Where one draw carries much of a squared norm, the norm is unknown and may be infinite.
    share = largest / np.maximum(gram.diagonal(), 1e-300)
    return Integrals(gram, masses, lowest, highest, share * (share > 0.2), np.zeros(size, bool))
