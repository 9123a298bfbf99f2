"""Ready-made density estimates as atoms, for aggregation and for mixtures of any family."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..data.arrays import as_seed, check_count
from .base import Dictionary
from .members import Member, describe, inner_product, is_estimate
from .quadrature import Integrals, by_quadrature, by_sampling

_MOST_DOUBT = 1e-3
_TAILS = 4.0 ** np.arange(16)  # panel edges beyond the draws, in units of their range


class DensityDictionary(Dictionary):
    """Atoms from SciPy and scikit-learn KDEs, fitted mixtures, SciPy and torch distributions, and functions.

    Inner products are in closed form between Gaussian mixtures, by quadrature in one or two dimensions, and otherwise
    by sampling. To aggregate estimates, fit them on other rows than those given to `Spades`.

    Args:
        densities: the members. A function takes an array, (n,) in one dimension and else (n, d), and gives (n,).
        dim: the dimension, if no member tells it. The default is then 1.
        domain: a box that holds the mass of the functions, (low, high) or one such pair for each dimension.
        n_samples, random_state: the number of draws, and their seed, for inner products by sampling.
    """

    def __init__(
        self,
        densities: Iterable[Any],
        *,
        dim: int | None = None,
        domain: Any = None,
        n_samples: int = 200_000,
        random_state: Any = 0,
    ) -> None:
        members, densities = [], list(densities)
        for j, density in enumerate(densities):
            try:
                members.append(describe(density))
            except (TypeError, ValueError) as error:
                raise type(error)(f"Atom {j} cannot be used: {error}") from None
        if not members:
            raise ValueError("A dictionary needs at least one atom, but the list is empty.")
        box = None if domain is None else np.array(domain, dtype=float).reshape(-1, 2)
        if box is not None and not (np.isfinite(box).all() and (box[:, 0] < box[:, 1]).all()):
            raise ValueError(f"domain must be finite (low, high) pairs, not {domain!r}.")
        dims = {d for d in (dim, *(m.dim for m in members), None if box is None or len(box) == 1 else len(box)) if d}
        if len(dims) > 1:
            raise ValueError(f"The atoms, dim and domain disagree about the dimension: {sorted(dims)}.")
        super().__init__(len(members), dims.pop() if dims else 1)
        self._check_dense()
        self._members, self._box = members, None if box is None else np.broadcast_to(box, (self.dim, 2))
        self._draws, self._seed = check_count("n_samples", n_samples, least=100), as_seed(random_state)
        self._blind = [j for j, member in enumerate(members) if member.sample is None]
        if self._blind and self._box is None and self.dim > 1:
            raise ValueError(f"Atom {self._blind[0]} cannot be sampled, so its inner products need domain=.")
        self._estimates = all(map(is_estimate, densities))
        self.is_density = self._are_densities()

    def forward(self, x: Tensor) -> Tensor:
        return self._evaluate(x.double(), self._members)

    def gram(self) -> Tensor:
        return torch.from_numpy(self._gram).to(self._anchor.device, copy=True)

    def sup_norms(self) -> Tensor:
        """The largest values that a search finds; infinite for an atom with a pole."""
        return torch.from_numpy(self._bounds).to(self._anchor.device, copy=True)

    def _values(self, rows: Tensor, index: Tensor) -> Tensor:
        return self._evaluate(rows.double(), [self._members[j] for j in index.tolist()])

    def _sums(self, rows: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Atom by atom, because each call to another library has a large fixed cost."""
        values = (member.values(rows.double()) for member in self._members)
        first, second = torch.stack([torch.stack([weights @ v, weights @ v.square()]) for v in values], 1)
        return first, second

    @staticmethod
    def _evaluate(rows: Tensor, members: list[Member]) -> Tensor:
        return torch.stack([m.values(rows) for m in members], 1) if members else rows.new_zeros(len(rows), 0)

    def _on_host(self, rows: ndarray) -> ndarray:
        with torch.no_grad():
            return self.forward(torch.from_numpy(rows)).numpy()

    def _are_densities(self) -> bool:
        if not self._blind:
            return True
        proper = (np.abs(self._integrals.masses - 1) < 0.05) & (self._integrals.lowest >= 0)
        if self._box is None and not proper[self._blind].all():
            self._check_square_integrable(self._integrals.doubt > _MOST_DOUBT)
            j = next(j for j in self._blind if not proper[j])
            raise ValueError(
                f"Atom {j} is negative somewhere or integrates to {self._integrals.masses[j]:.3g}, not 1. "
                "Pass domain=(low, high), to show where its mass is or to use it as a general function."
            )
        return bool(proper[self._blind].all())

    @cached_property
    def _integrals(self) -> Integrals:
        rng, samplers = np.random.default_rng(self._seed), [m.sample for m in self._members if m.sample]
        if self.dim <= 2:
            draws = [sample(256, rng) for sample in samplers]
            return by_quadrature(self._on_host, len(self), [self._edges(draws, axis) for axis in range(self.dim)])
        box, sampled = self._box if self._blind else None, [j for j, m in enumerate(self._members) if m.sample]
        each = max(500, self._draws // (len(samplers) + (box is not None)))
        draws = [sample(each, rng) for sample in samplers]
        draws += [] if box is None else [rng.uniform(box[:, 0], box[:, 1], size=(each, self.dim))]

        def proposal(rows: ndarray, values: ndarray) -> ndarray:
            even = 0 if box is None else ((rows >= box[:, 0]) & (rows <= box[:, 1])).all(1) / np.ptp(box, axis=1).prod()
            return (values[:, sampled].sum(1) + even) / len(draws)

        return by_sampling(self._on_host, len(self), np.concatenate(draws), proposal)

    def _edges(self, draws: list[ndarray], axis: int) -> ndarray:
        """The first panels' edges along one axis: close where any member has mass, and widening into the tails."""
        count = 512 if self.dim == 1 else 24
        edges = [np.array([e for m in self._members for e in m.edges])]
        if draws:
            pooled = np.concatenate(draws)[:, axis]
            edges.append(np.quantile(pooled, np.linspace(0, 1, count + 1)))
            ends = np.array([[d[:, axis].min(), d[:, axis].max()] for d in draws])
            spans = np.ptp(ends, axis=1)[:, None]
            if self.dim == 1 or len(draws) <= 8:
                reach = _TAILS[: 4 if self.dim == 1 else 2] / 4
                edges += [ends[:, :1] - spans * reach, ends[:, 1:] + spans * reach]
            tails = np.ptp(pooled) * _TAILS[: 16 if self.dim == 1 else 6] / 4
            edges += [pooled.min() - tails, pooled.max() + tails]
        if self._box is not None:
            edges.append(np.linspace(self._box[axis, 0], self._box[axis, 1], count + 1))
        elif self._blind:
            edges += [np.geomspace(1e-9, 1e9, 4 * count), -np.geomspace(1e-9, 1e9, 4 * count), np.zeros(1)]
        return np.unique(np.concatenate([e.ravel() for e in edges]))

    @cached_property
    def _gram(self) -> ndarray:
        size = len(self)
        exact = np.full((size, size), np.nan)
        for i, j in zip(*np.triu_indices(size)):
            exact[i, j] = exact[j, i] = inner_product(self._members[i], self._members[j])
        known = ~np.isnan(exact)
        if known.all():
            return exact
        self._check_square_integrable((self._integrals.doubt > _MOST_DOUBT) & ~known.diagonal())
        gram = np.where(known, exact, (self._integrals.gram + self._integrals.gram.T) / 2)
        norms = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
        if values[0] < 0:  # exact and approximate entries together can fall just short of semi-definite
            root = vectors * np.sqrt(np.maximum(values, 0))
            root *= (norms / np.maximum(np.linalg.norm(root, axis=1), 1e-300))[:, None]
            gram = root @ root.T
        return gram

    @staticmethod
    def _check_square_integrable(bad: ndarray) -> None:
        if bad.any():
            raise ValueError(
                f"Atom {bad.argmax()} is not square-integrable, or too nearly so for its L2 norm to be computed. "
                "SPADES needs that norm: leave the atom out. (A gamma density needs a shape above 1/2.)"
            )

    @cached_property
    def _bounds(self) -> ndarray:
        from scipy.optimize import minimize

        found, rng = self._integrals, np.random.default_rng(self._seed)
        bounds = np.where(found.soaring, np.inf, found.highest)
        for j, member in enumerate(self._members):

            def height(x: ndarray, member: Member = member) -> ndarray:
                return np.nan_to_num(member.values(torch.from_numpy(x.reshape(-1, self.dim))).numpy(), posinf=np.inf)

            if member.edges:
                bounds[j] = max(bounds[j], height(np.array(member.edges)).max())
            if member.sample and np.isfinite(bounds[j]):
                draws = member.sample(512, rng).astype(np.float64)
                start, unit, top = draws[height(draws).argmax()], draws.std(0), bounds[j]
                best = minimize(lambda u, x=start, s=unit, t=top: -height(x + s * u)[0] / t, 0 * start, method="Powell")
                bounds[j] *= max(1, -best.fun)
        return bounds
