"""Gram matrices as solvers see them: held whole, computed by rows, or the identity."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

_CHUNK_VALUES = 2**22


class Gram(ABC):
    """A symmetric positive semi-definite (M, M) matrix in float64."""

    def __init__(self, size: int, device: torch.device) -> None:
        self.size, self.device = size, device

    @abstractmethod
    def rows(self, index: Tensor) -> Tensor:
        """G[index], (len(index), M)."""

    def chunks(self, index: Tensor) -> tuple[Tensor, ...]:
        """`index` in pieces whose rows take little memory."""
        return index.split(max(1, _CHUNK_VALUES // self.size)) if len(index) else ()

    def block(self, index: Tensor) -> Tensor:
        """G[index][:, index]."""
        return torch.cat([self.rows(part)[:, index] for part in self.chunks(index)])

    def whole(self) -> Tensor:
        """G itself."""
        return self.rows(torch.arange(self.size, device=self.device))

    def times(self, weights: Tensor) -> Tensor:
        """λ G for sparse λ, (..., M). It reads only the rows of the support."""
        product = torch.zeros_like(weights)
        for part in self.chunks(weights.reshape(-1, self.size).any(0).nonzero()[:, 0]):
            product += weights[..., part] @ self.rows(part)
        return product


class DenseGram(Gram):
    def __init__(self, matrix: Tensor) -> None:
        super().__init__(len(matrix), matrix.device)
        self.matrix = matrix.detach().double().contiguous()

    def rows(self, index: Tensor) -> Tensor:
        return self.matrix[index]

    def whole(self) -> Tensor:
        return self.matrix


class LazyGram(Gram):
    """Computes rows on demand."""

    def __init__(self, size: int, device: torch.device, compute: Callable[[Tensor], Tensor]) -> None:
        super().__init__(size, device)
        self._compute = compute

    def rows(self, index: Tensor) -> Tensor:
        return self._compute(index)


class IdentityGram(Gram):
    """The Gram matrix of an orthonormal dictionary."""

    def rows(self, index: Tensor) -> Tensor:
        return (index[:, None] == torch.arange(self.size, device=self.device)).double()

    def times(self, weights: Tensor) -> Tensor:
        return weights


def as_gram(gram: Gram | Tensor) -> Gram:
    return gram if isinstance(gram, Gram) else DenseGram(gram)
