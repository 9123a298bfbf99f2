"""The sums of small groups of near rows, which a young fit keeps so that it can be searched again."""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from .packed import pack, unpack


class Cells(NamedTuple):
    """The covariance of a cell's rows is RᵀR, for its part R of the `roots`."""

    sizes: ndarray  # (C,): distinct rows
    arrivals: ndarray  # (C, E): their weight by spell of growth. The first has rows that were not gathered.
    means: ndarray  # (C, d)
    roots: ndarray  # (Σ ranks, d)
    known: ndarray  # (E − 1,): the number of clusters at the end of each past spell

    @property
    def counts(self) -> ndarray:
        return self.arrivals.sum(1)

    @property
    def ranks(self) -> ndarray:
        return np.minimum(self.sizes - 1, self.means.shape[1]).astype(int)

    def each_root(self) -> list[ndarray]:
        return np.split(self.roots, self.ranks.cumsum()[:-1])

    def in_one_spell(self, n_clusters: int) -> "Cells":
        """Which has ended with so many clusters."""
        arrivals = np.c_[self.arrivals[:, 0], self.arrivals[:, 1:].sum(1), np.zeros(len(self.sizes))]
        return self._replace(arrivals=arrivals, known=np.r_[0, n_clusters])

    def is_valid(self, d: int) -> bool:
        c = len(self.sizes)
        shaped = (self.sizes.shape, self.arrivals.shape, self.means.shape) == ((c,), (c, self.known.size + 1), (c, d))
        filled = (
            shaped
            and c > 0
            and len(self.known) > 0
            and (self.sizes >= 1).all()
            and (self.arrivals >= 0).all()
            and self.counts.all()
        )
        return bool(filled and self.roots.shape == (self.ranks.sum(), d))

    def export(self) -> dict[str, Any]:
        return {name: pack(part) for name, part in self._asdict().items()}

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "Cells":
        if "spreads" not in saved:
            return cls._make(unpack(saved[name]) for name in cls._fields)
        # An earlier layout of format 3 has covariances, and no spells.
        sizes, counts, means, spreads = (unpack(saved[name]) for name in ("sizes", "counts", "means", "spreads"))
        widths = np.sqrt(np.einsum("cii->i", spreads)).clip(1e-150)
        variances, axes = np.linalg.eigh(spreads / widths / widths[:, None])
        roots = (axes * np.sqrt(variances.clip(0))[:, None]).transpose(0, 2, 1)[:, ::-1] * widths
        return cls(
            sizes, np.c_[counts, 0 * counts], means, roots[np.arange(len(widths)) < sizes[:, None] - 1], np.zeros(1)
        )
