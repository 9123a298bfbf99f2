"""The arguments that the estimators share. `SpadesMixture` explains them."""

from dataclasses import dataclass
from typing import Any

import torch


@dataclass(eq=False, repr=False, kw_only=True)
class CommonArguments:
    criterion: str = "bic"
    device: str | torch.device | None = None
    random_state: Any = 0
    verbose: bool = False
    sample_size: int = 32768
    missing: str = "marginalize"
    warp: Any = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.input_tags.allow_nan, tags.input_tags.sparse = self.missing != "raise", True
        return tags


@dataclass(eq=False, repr=False, kw_only=True)
class Arguments(CommonArguments):
    """With those of a fit without labels."""

    n_components: int | None = None
    max_components: int | None = None
    n_clusters: Any = None
    min_cluster_size: float | None = None
    covariance_type: str = "auto"
    censoring: str | bool = "auto"
