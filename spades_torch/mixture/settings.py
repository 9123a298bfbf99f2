"""The checked arguments of a mixture fit."""

from dataclasses import dataclass

from ..data.arrays import check_choice, check_count
from ..em.criterion import CRITERIA
from ..em.structures import STRUCTURES


@dataclass(frozen=True)
class Settings:
    n_components: int | None = None
    max_components: int | None = None
    covariance_type: str = "auto"
    criterion: str = "bic"
    sample_size: int = 32768
    seed: int = 0
    spades: bool = True  # off only in the benchmark that measures what the SPADES step adds

    def __post_init__(self) -> None:
        for name in ("n_components", "max_components"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        check_count("sample_size", self.sample_size, least=100)
        check_choice("covariance_type", self.covariance_type, ("auto", *STRUCTURES))
        check_choice("criterion", self.criterion, CRITERIA)
        if self.n_components and self.max_components and self.n_components > self.max_components:
            raise ValueError(f"n_components={self.n_components} exceeds max_components={self.max_components}.")

    def admits(self, k: int) -> bool:
        """Whether the result may have k components."""
        return k == self.n_components if self.n_components else k <= (self.max_components or k)

    def size_for(self, k: int) -> int | None:
        """The K that must be imposed when the free choice is k, if any."""
        return self.n_components or (None if self.admits(k) else self.max_components)
