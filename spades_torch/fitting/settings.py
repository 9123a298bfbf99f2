"""The checked arguments of a mixture fit."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from ..columns.wishes import Wishes
from ..data.arrays import check_choice, check_count
from ..em.criterion import CRITERIA
from ..em.structures import STRUCTURE_NAMES
from ..evidence.counting import check_sample_size


@dataclass(frozen=True)
class Settings:
    n_components: int | None = None
    max_components: int | None = None
    covariance_type: str = "auto"
    criterion: str = "bic"
    sample_size: int = 32768
    seed: int = 0
    spades: bool = True  # off only in the benchmark that measures what the SPADES step adds
    n_clusters: Any = None  # a number, or the least and the most
    n_samples: float | None = None
    missing: str = "marginalize"
    warp: Wishes = None
    min_cluster_size: float | None = None
    censoring: str | bool = "auto"

    def __post_init__(self) -> None:
        for name in ("n_components", "max_components"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        if self.cluster_bounds != sorted(self.cluster_bounds):
            raise ValueError(f"n_clusters={self.n_clusters} must give the least number first.")
        check_count("sample_size", self.sample_size, least=100)
        check_choice("covariance_type", self.covariance_type, ("auto", *STRUCTURE_NAMES))
        check_choice("missing", self.missing, ("marginalize", "raise"))
        check_choice("criterion", self.criterion, CRITERIA)
        if self.n_components and self.max_components and self.n_components > self.max_components:
            raise ValueError(f"n_components={self.n_components} exceeds max_components={self.max_components}.")
        if self.censoring is not False and self.censoring != "auto":
            raise ValueError(f"censoring must be 'auto' or False, not {self.censoring!r}.")
        check_sample_size(self.n_samples)
        size = self.min_cluster_size
        if size is not None and not (isinstance(size, Real) and not isinstance(size, bool) and 0 <= size < math.inf):
            raise ValueError(f"min_cluster_size must be a number of rows, or a share below 1, not {size!r}.")

    @property
    def cluster_bounds(self) -> list[int]:
        """The least and the most clusters."""
        pair = self.n_clusters if isinstance(self.n_clusters, Sequence) else (self.n_clusters,) * 2
        if len(pair) != 2:
            raise ValueError(f"n_clusters must be a number or a pair, (least, most), not {self.n_clusters!r}.")
        return [
            end if bound is None else check_count("n_clusters", bound) for bound, end in zip(pair, (1, sys.maxsize))
        ]

    def clusters_for(self, count: int) -> int:
        """The number of clusters when the rule's choice is this."""
        return sorted([count, *self.cluster_bounds])[1]

    def least_share(self, rows: float) -> float:
        """Of a cluster, among so many rows. Half a row's grace lets a cluster of just `min_cluster_size` stand."""
        size = self.min_cluster_size or 0.0
        return ((size * rows if size < 1 else size) - 0.5) / rows

    def admits(self, k: int) -> bool:
        """Whether the result may have k components."""
        return self.size_for(k) in (None, k)

    def size_for(self, k: int) -> int | None:
        """The K that must be imposed when the free choice is k, if any."""
        allowed = min(max(k, self.cluster_bounds[0]), self.max_components or sys.maxsize)
        return self.n_components or (None if allowed == k else allowed)
