"""A fitted mixture in the user's units: everything that predictions and `mixture.json` need."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..clusters.grouping import density_tree, given_tree
from ..clusters.labelling import Outlines, added_up, voted
from ..clusters.tree import Tree
from ..columns.piles import Pile, at_median_depth
from ..em.criterion import Criterion
from ..em.expectation import NOTHING
from ..em.gaussians import Gaussians, join
from ..em.rows import Rows
from ..em.structures import STRUCTURES
from ..search.selection import Step

Candidate = tuple[int, str, float]  # K, the structure's name and the score
_POSTERIOR_VALUES = 2**21
WIDEST_PLAIN = 256  # up to this many columns, covariances are handed out and saved as matrices


class Verdicts(NamedTuple):
    """Each (n,)."""

    component: Tensor
    cluster: Tensor
    probability: Tensor  # of that component
    log_density: Tensor
    cluster_probability: Tensor


@dataclass(frozen=True, eq=False)
class Model:
    mixture: Gaussians
    structure: str
    tree: Tree
    n: float
    n_parameters: int
    outlines: Outlines | None = None  # one for each cluster at some cut; they label rows there and at coarser ones
    candidates: list[Candidate] = field(default_factory=list)  # best first
    path: list[Step] = field(default_factory=list)  # of the last SPADES solve
    outlier_level: float = NOTHING  # the log-density below which the fit ignored a row
    n_outliers: int = 0
    converged: bool = True
    n_iter: int = 1
    piles: list[Pile] = field(default_factory=list)
    copies: float = 1.0  # how often a row of the data was typically copied

    @classmethod
    def from_components(cls, mixture: Gaussians, n: float) -> "Model":
        """A model of given components, with the simplest structure that describes them."""
        name = _simplest(mixture)
        structure = STRUCTURES[name]
        distinct = structure.form.converted(mixture.covariances[: 1 if structure.tied else None], mixture.form)
        simple = Gaussians.of_distinct(mixture.weights, mixture.means, np.array(distinct), structure.form).normalised()
        return cls(simple, name, density_tree(simple, n * simple.weights), n, count_parameters(name, simple))

    @cached_property
    def clusters(self) -> ndarray:
        """Each component's cluster, (K,)."""
        return self.tree.of_component

    def with_clusters(self, n_clusters: int) -> "Model":
        return replace(self, tree=self.tree.cut(n_clusters))

    def per_cluster(self) -> "Model":
        """Each cluster as one Gaussian with its weight, mean and covariance."""
        count, mixture, name = self.tree.n_clusters, self.mixture, self.structure
        if count < len(mixture):
            if name in STRUCTURES:  # components in a row give a cluster a tilt that none of them has
                name = "full" if mixture.form.correlated or mixture.dim <= WIDEST_PLAIN else "diag"
                mixture = mixture.in_form(STRUCTURES[name].form)
            parts = [mixture.pooled(np.flatnonzero(self.clusters == cluster)[None]) for cluster in range(count)]
            mixture = join(parts, mixture.form)
        tree = given_tree(mixture, self.n * mixture.weights, np.arange(count), np.ones(count, bool))
        shared = self.n_parameters * count // len(self.mixture)  # a subspace's own are not kept apart
        parameters = count_parameters(name, mixture) if name in STRUCTURES else shared
        unscored = replace(self, outlines=None, candidates=[], path=[])
        return replace(unscored, mixture=mixture, structure=name, tree=tree, n_parameters=parameters)

    def log_density(self, rows: Tensor) -> Tensor:
        return Rows.of(self._reachable(rows)).log_density(self.mixture)

    def is_outlier(self, rows: Tensor) -> Tensor:
        return self.log_density(rows) < self.outlier_level

    def probabilities(self, rows: Tensor) -> Tensor:
        """(n, K)."""
        return self._by_blocks(rows, lambda block: Rows.of(block).posterior(self.mixture)[1].T)

    def labels(self, rows: Tensor) -> Tensor:
        return self._by_blocks(rows, lambda block: Rows.of(block).posterior(self.mixture)[1].max(0).indices)

    def cluster_probabilities(self, rows: Tensor) -> Tensor:
        """(n, clusters)."""
        return self._by_blocks(rows, lambda block: self._cluster_shares(block).T)

    def cluster_labels(self, rows: Tensor) -> Tensor:
        return self._by_blocks(rows, lambda block: self._cluster_shares(block).max(0).indices)

    def verdicts(self, rows: Tensor) -> Verdicts:
        """All that `labels.csv` tells of the rows, from one E-step where the components decide the clusters too."""
        parts = []
        for block in self._blocks(rows):
            density, shares = Rows.of(block).posterior(self.mixture)
            likeliest = shares.max(0)
            clusters = self._cluster_shares(block, shares).max(0)
            parts.append((likeliest.indices, clusters.indices, likeliest.values, density, clusters.values))
        return Verdicts(*map(torch.cat, zip(*parts)))

    def _cluster_shares(self, rows: Tensor, shares: Tensor | None = None) -> Tensor:
        """(clusters, n). `shares` are the components', if they are at hand."""
        if self.outlines and len(self.outlines.cores) >= self.tree.n_clusters:
            outlined = self.tree.cut(len(self.outlines.cores)).of_component
            owners = self.clusters[np.unique(outlined, return_index=True)[1]]
            return added_up(self.outlines.probabilities(Rows.of(at_median_depth(self.piles, rows))), owners)
        if shares is not None and not self.piles and self.tree.votes.all():
            return added_up(shares, self.clusters)
        return voted(Rows.of(at_median_depth(self.piles, rows)), self.mixture, self.tree)

    def _by_blocks(self, rows: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        return torch.cat([function(block) for block in self._blocks(rows)])

    def _blocks(self, rows: Tensor) -> tuple[Tensor, ...]:
        return self._reachable(rows).split(max(256, _POSTERIOR_VALUES // len(self.mixture)))

    def _reachable(self, rows: Tensor) -> Tensor:
        """The rows, cut off where their squared distances would overflow."""
        reach = 1e120 * np.sqrt(self.mixture.variances.min(0))
        edges = np.stack([self.mixture.means.min(0) - reach, self.mixture.means.max(0) + reach])
        return rows.double().clamp(*torch.from_numpy(edges).to(rows.device))

    def sample(self, n: int, rng: np.random.Generator) -> tuple[ndarray, ndarray]:
        return self.mixture.draw(n, rng)

    def criterion(self, log_likelihood: float, n: float, name: str) -> float:
        return -2 * log_likelihood + self.n_parameters * Criterion(name, n).cost


def count_parameters(structure: str, mixture: Gaussians) -> int:
    return STRUCTURES[structure].parameters(len(mixture), mixture.dim)


def _simplest(mixture: Gaussians) -> str:
    covariances, variances = mixture.covariances, mixture.variances
    same = bool((covariances == covariances[0]).all())
    if np.count_nonzero(covariances) > variances.size:
        return "tied" if same else "full"
    if np.ptp(variances, axis=1).any():
        return "diag"
    return "tied_spherical" if same else "spherical"
