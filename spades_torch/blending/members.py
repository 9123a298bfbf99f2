"""Which rows belong to which component, and with what share. Most rows have one component, so this is sparse."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..data.arrays import to_numpy
from ..em.chunks import BLOCK_VALUES
from ..em.forms.spikes import like
from ..em.problem import LEAST_ROWS

_LEAST_ODDS = 0.02  # against a row's likeliest component; leaving out fainter members keeps the scatters' ranks low
_SIZE_RATIO = 1.3  # within a batch of components, whose members are padded to the longest
_CHEAP_PADDING = 2**19  # multiply-adds, which cost less than the calls of another batch


@dataclass(frozen=True, eq=False)
class Members:
    """The members of K components, laid end to end."""

    sizes: ndarray  # (K,)
    rows: Tensor  # (N,)
    shares: Tensor  # (N,)

    @classmethod
    def of(cls, owners: Tensor, rows: Tensor, shares: Tensor) -> "Members":
        """In any order. Owners that do not occur are skipped."""
        owners, order = owners.sort(stable=True)
        return cls(to_numpy(owners.unique_consecutive(return_counts=True)[1]), rows[order], shares[order])

    @classmethod
    def labelled(cls, labels: Tensor) -> "Members":
        rows = torch.arange(len(labels), device=labels.device)
        return cls.of(labels, rows, torch.ones_like(labels, dtype=torch.float64))

    @classmethod
    def likely(cls, joint: Tensor, backgrounds: Tensor, evidence: Tensor, spared: ndarray | None = None) -> "Members":
        """From joint log-densities, (K, n), against the background's.

        Components that starve are left out, but for the `spared` ones. Outliers are a few: more of them are a wide
        component, which comes last.
        """
        safe = np.isin(np.arange(len(joint)), [] if spared is None else spared)
        while True:
            top = joint.amax(0)
            lost = top < backgrounds
            owners, rows = (joint > top.add(math.log(_LEAST_ODDS)).masked_fill_(lost, math.inf)).nonzero().T
            odds = (joint[owners, rows] - top[rows]).exp_()
            shares = odds / torch.zeros_like(top).index_add_(0, rows, odds)[rows]
            fed = to_numpy(top.new_zeros(len(joint)).index_add_(0, owners, shares * evidence[rows])) > LEAST_ROWS
            if (fed := fed | safe).all():
                break
            if not fed.any():
                return cls.labelled(torch.zeros_like(top, dtype=torch.int64))
            joint, safe = joint[like(joint, fed)], safe[fed]
        found, strays = cls.of(owners, rows, shares), lost.nonzero()[:, 0]
        if evidence[strays].sum() <= LEAST_ROWS:
            return found
        return cls.joined([found, cls(np.array([len(strays)]), strays, torch.ones_like(top[strays]))])

    @classmethod
    def joined(cls, parts: list["Members"]) -> "Members":
        rows, shares = torch.cat([part.rows for part in parts]), torch.cat([part.shares for part in parts])
        return cls(np.concatenate([part.sizes for part in parts]), rows, shares)

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, index: ndarray) -> "Members":
        sizes = self.sizes[index]
        offsets = like(self.rows, self.starts[index] - (sizes.cumsum() - sizes))
        places = offsets.repeat_interleave(like(self.rows, sizes), output_size=int(sizes.sum()))
        places += torch.arange(len(places), device=places.device)
        return Members(sizes, self.rows[places], self.shares[places])

    @property
    def starts(self) -> ndarray:
        return self.sizes.cumsum() - self.sizes

    @property
    def owners(self) -> Tensor:
        """(N,)."""
        return torch.repeat_interleave(like(self.rows, self.sizes), output_size=len(self.rows))

    def merged(self, pairs: ndarray, n: int) -> "Members":
        """A component for each of the pairs, (P, 2)."""
        both = self[pairs.ravel()]
        keys, places = (both.owners // 2 * n + both.rows).unique(return_inverse=True)
        shares = both.shares.new_zeros(len(keys)).index_add_(0, places, both.shares)
        return Members(to_numpy((keys // n).bincount()), keys % n, shares)

    def as_matrix(self, n: int) -> Tensor:
        """(K, n)."""
        return self.shares.new_zeros(len(self), n).index_put_((self.owners, self.rows), self.shares)

    def batches(self, d: int) -> Iterator[tuple[ndarray, Tensor, Tensor]]:
        """Components of like size, (B,), their members, (B, m), and those members' shares, which are 0 in padding."""
        starts, left = self.starts, np.argsort(-self.sizes, kind="stable")
        while len(left):
            longest = int(self.sizes[left[0]])
            padding = (longest - self.sizes[left]).cumsum() * d**2
            alike = int(((self.sizes[left] * _SIZE_RATIO >= longest) | (padding < _CHEAP_PADDING)).sum())
            count = min(alike, max(1, BLOCK_VALUES // 4 // (longest * d)))
            components, left = left[:count], left[count:]
            first, ends = like(self.rows, np.stack([starts[components], self.sizes[components]]))[..., None]
            steps = torch.arange(longest, device=first.device)
            places = first + steps.minimum(ends - 1)
            yield components, self.rows[places], self.shares[places] * (steps < ends)
