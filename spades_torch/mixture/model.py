"""A fitted mixture: everything that predictions and `mixture.json` need."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..clusters.backgrounds import tails
from ..clusters.grouping import drawn_tree
from ..clusters.intervals import Intervals, changes
from ..clusters.labelling import Outlines, Tails, added_up, voted
from ..clusters.tree import Tree, renumber
from ..columns.background import OUTLIER_ODDS
from ..columns.bends import Circle
from ..columns.fills import Fill, as_gaps
from ..columns.piles import Pile, at_median_depth, clipped
from ..columns.warp import NO_WARP, Warp
from ..data.arrays import has_gaps, on_array, to_numpy
from ..em.criterion import Criterion
from ..em.expectation import NOTHING
from ..em.forms import DENSE, LowRank
from ..em.gaussians import Gaussians
from ..em.rows import Rows
from ..em.structures import STRUCTURES
from ..search.selection import Step
from .lineage import Lineage
from .memory import Memory
from .typicality import Reference, surprises

Candidate = tuple[int, str, float]  # K, the structure's name and the score
_REACH = 3.5  # in widths: where a few thousand rows end
_LEAST_FLOOR = 1e-4  # of the narrowest variance, for a model that does not know its columns' resolution
_POSTERIOR_VALUES = 2**21
WIDEST_PLAIN = 256  # up to this many columns, covariances are handed out and saved as matrices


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
    warp: Warp = NO_WARP  # the mixture, the outlines, the piles and the outlier level are all on its scale
    reference: Reference | None = None
    memory: Memory | None = None
    limits: list[Pile] = field(default_factory=list)  # the ends on which many rows lie, censored or not
    tails: Tails | None = None  # that the components have when they vote for clusters
    history: Lineage | None = None  # once there was an update
    fills: list[Fill] = field(default_factory=list)  # on the warped scale; they are gaps

    @classmethod
    def from_components(cls, mixture: Gaussians, n: float) -> "Model":
        """A model of given components, with the simplest structure that describes them."""
        name, simple = simplified(mixture.normalised())
        return cls(simple, name, drawn_tree(simple, n), n, count_parameters(name, simple))

    @cached_property
    def clusters(self) -> ndarray:
        """Each component's cluster, (K,), as its place among the present ones."""
        return self.tree.of_component

    @cached_property
    def lineage(self) -> Lineage:
        return self.history or Lineage.first(self.tree.n_clusters, self.n)

    @property
    def numbers(self) -> ndarray:
        """What users call the present clusters. Updates can leave gaps."""
        return np.array(self.lineage.numbers)

    def by_number(self, values: Tensor) -> Tensor:
        """From a row for each present cluster to one for each number. That of a former cluster is 0."""
        if self.lineage.issued == len(values):
            return values
        places = torch.from_numpy(self.numbers).to(values.device)
        return values.new_zeros(self.lineage.issued, *values.shape[1:]).index_copy_(0, places, values)

    @property
    def remembered(self) -> Memory:
        return self.memory or Memory.empty(_LEAST_FLOOR * self.mixture.variances.min(0))

    def with_clusters(self, n_clusters: int) -> "Model":
        """Another level is numbered afresh."""
        return (
            self if n_clusters == self.tree.n_clusters else replace(self, tree=self.tree.cut(n_clusters), history=None)
        )

    def regrouped(self, least_share: float) -> "Model":
        """With the tree of its own draws, in which no cluster is lighter than `least_share`."""
        tree = drawn_tree(self.mixture, self.n)
        tree = tree.without(tree.small(self.mixture.weights, least_share))
        return replace(self, tree=tree, outlines=None, history=None)

    def reordered(self, order: ndarray) -> "Model":
        """With the j-th component this one's `order[j]`. Any outlines must be those of the present clusters."""
        clusters, outlines, reference = renumber(self.clusters[order])[1], self.outlines, self.reference
        return replace(
            self,
            mixture=self.mixture[order],
            tree=self.tree.reordered(order),
            outlines=outlines and outlines._replace(cores=outlines.cores[clusters]),
            reference=reference and replace(reference, ordinary=reference.ordinary[order]),
        )

    def log_density(self, rows: Tensor) -> Tensor:
        return Rows.of(self.enter(rows)).log_density(self.mixture) + self.warp.log_jacobian(self.without_fills(rows))

    def is_outlier(self, rows: Tensor) -> Tensor:
        rows, log_density = self.without_fills(rows), self.log_density(rows)
        level = self.outlier_level + self.warp.log_jacobian(rows)
        if has_gaps(rows):  # the background of such a row is spread over fewer columns
            level = level + rows.isnan().double() @ torch.from_numpy(self._log_reaches()).to(rows.device)
            return (log_density < level) & ~rows.isnan().all(1)
        return log_density < level

    def _log_reaches(self) -> ndarray:
        """How much each column lowers the background, (d,). Outside a subspace, that is its noise's entropy."""
        form = self.mixture.form
        return np.log(2 * np.pi * np.e * form.noise) / 2 if isinstance(form, LowRank) else log_sides(self.mixture)

    @cached_property
    def known_rows(self) -> Reference:
        """A model that has met no rows goes by its own draws."""
        return self.reference or Reference.drawn(self.mixture, ~tails(self.mixture, self.tree))

    def surprises(self, rows: Tensor) -> Tensor:
        usual = self.mixture[self.known_rows.ordinary]
        return self.by_blocks(rows, lambda block: surprises(usual, Rows.of(self.at_depth(block))))

    def typicality(self, rows: Tensor) -> Tensor:
        """On the host."""
        return torch.from_numpy(self.known_rows.typicality(to_numpy(self.surprises(rows))))

    def probabilities(self, rows: Tensor) -> Tensor:
        """(n, K)."""
        return self.by_blocks(rows, lambda block: Rows.of(block).posterior(self.mixture)[1].T)

    def labels(self, rows: Tensor) -> Tensor:
        return self.by_blocks(rows, lambda block: Rows.of(block).posterior(self.mixture)[1].max(0).indices)

    def cluster_probabilities(self, rows: Tensor) -> Tensor:
        """(n, numbers)."""
        return self.by_blocks(rows, lambda block: self._cluster_shares(block).T)

    def cluster_labels(self, rows: Tensor) -> Tensor:
        return self.by_blocks(rows, lambda block: self._cluster_shares(block).max(0).indices)

    def _cluster_shares(self, rows: Tensor) -> Tensor:
        """(numbers, n)."""
        if intervals := self._intervals:
            found = intervals.imposed(rows[:, 0], self._drawn_borders(rows.clamp(*intervals.ends)))
        else:
            found = self._drawn_borders(rows)
        if has_gaps(rows):
            prior = torch.from_numpy(np.bincount(self.clusters, self.mixture.weights)).to(rows.device)
            found = torch.where(rows.isnan().all(1), prior[:, None], found)
        return self.by_number(found)

    def _drawn_borders(self, rows: Tensor) -> Tensor:
        if self.outlines and len(self.outlines.cores) >= self.tree.n_clusters:
            outlined = self.tree.cut(len(self.outlines.cores)).of_component
            owners = self.clusters[np.unique(outlined, return_index=True)[1]]
            return added_up(self.outlines.probabilities(Rows.of(self.at_depth(rows))), owners)
        if self.tails and self.tree.n_clusters < len(self.mixture):
            votes = self.tails.probabilities(self._voting_layers, Rows.of(self.at_depth(rows)))
            return added_up(votes, self.clusters[self.tree.votes])
        return voted(Rows.of(self.at_depth(rows)), self.mixture, self.tree)

    @cached_property
    def _voting_layers(self) -> Gaussians:
        assert self.tails
        cores = self.mixture[self.tree.votes]
        return self.tails.layers(cores.in_form(DENSE) if cores.form.correlated else cores)

    @cached_property
    def _intervals(self) -> Intervals | None:
        if not self.tree.intervals or self.tree.n_clusters == 1:
            return None
        return Intervals.of(self.mixture, self.clusters, self._shares_at, [pile.limit for pile in self.piles])

    def _shares_at(self, values: ndarray) -> ndarray:
        return self._drawn_borders(torch.from_numpy(values[:, None])).numpy()

    def thresholds(self) -> ndarray:
        """For one column: where the cluster changes, ascending and in the user's units."""
        limits, bend = [pile.limit for pile in self.piles], self.warp.bends.get(0)
        cuts = self._intervals.cuts if self._intervals else changes(self.mixture, self._shares_at, limits)
        if isinstance(bend, Circle) and len(cuts):  # the outer clusters meet where the circle was cut open
            cuts = np.r_[cuts, np.inf]
        return np.sort(on_array(self.warp.inverse, cuts[:, None].copy())[:, 0])

    def by_blocks(self, rows: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        blocks = self.enter(rows).split(max(256, _POSTERIOR_VALUES // len(self.mixture)))
        return torch.cat([function(block) for block in blocks])

    def enter(self, rows: Tensor) -> Tensor:
        """The rows on the warped scale, cut off where their squared distances would overflow."""
        reach = 1e120 * np.sqrt(self.mixture.variances.min(0))
        edges = np.stack([self.mixture.means.min(0) - reach, self.mixture.means.max(0) + reach])
        return as_gaps(self.fills, self.warp.forward(rows).double()).clamp(*torch.from_numpy(edges).to(rows.device))

    def without_fills(self, rows: Tensor) -> Tensor:
        """In the user's units, with NaN for fill values."""
        return rows.masked_fill(self.enter(rows).isnan(), torch.nan) if self.fills else rows

    def at_depth(self, rows: Tensor) -> Tensor:
        """Rows on the warped scale, with their censored values where the fit saw such values."""
        return at_median_depth(self.piles, rows, self.depth_guide)

    @property
    def depth_guide(self) -> Gaussians | None:
        """The mixture, if it set the depths of the fit's censored values."""
        return self.mixture.dense if self.memory and self.memory.guided else None

    def sample(self, n: int, rng: np.random.Generator) -> tuple[ndarray, ndarray]:
        draws, labels = self.mixture.draw(n, rng)
        return to_numpy(self.recorded(torch.from_numpy(draws))), labels

    def recorded(self, draws: Tensor) -> Tensor:
        """Draws of the mixture in the user's units, as the instrument would record them."""
        return self.warp.inverse(clipped(self.piles + self.limits, draws))

    def criterion(self, log_likelihood: float, n: float, name: str) -> float:
        return -2 * log_likelihood + self.n_parameters * Criterion(name, n).cost


def log_sides(mixture: Gaussians) -> ndarray:
    """The logarithms of the sides of a box that holds nearly all of a mixture, (d,)."""
    reach, places = _REACH * np.sqrt(mixture.variances), mixture.means - mixture.means[0]  # an offset could swamp it
    return np.log((places + reach).max(0) - (places - reach).min(0))


def count_parameters(structure: str, mixture: Gaussians) -> int:
    return STRUCTURES[structure].parameters(len(mixture), mixture.dim)


def simplified(mixture: Gaussians) -> tuple[str, Gaussians]:
    """The simplest plain structure that describes a mixture, and the mixture in its form."""
    structure = STRUCTURES[_simplest(mixture)]
    distinct = structure.form.converted(mixture.covariances[: 1 if structure.tied else None], mixture.form)
    return structure.name, Gaussians.of_distinct(mixture.weights, mixture.means, np.array(distinct), structure.form)


def background_of(mixture: Gaussians, n: float) -> float:
    """The outlier level of a mixture whose rows are not at hand."""
    return float(-log_sides(mixture).sum() - math.log(OUTLIER_ODDS * n))


def _simplest(mixture: Gaussians) -> str:
    covariances, variances = mixture.covariances, mixture.variances
    same = bool((covariances == covariances[0]).all())
    if np.count_nonzero(covariances) > variances.size:
        return "tied" if same else "full"
    if np.ptp(variances, axis=1).any():
        return "diag"
    return "tied_spherical" if same else "spherical"
