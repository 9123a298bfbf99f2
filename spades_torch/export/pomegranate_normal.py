"""pomegranate's `Normal`, less two faults. Importing this needs pomegranate."""

from typing import Any

import torch
from pomegranate import distributions
from torch import Tensor


class Normal(distributions.Normal):
    def sample(self, n: int) -> Tensor:
        """The diagonal form would take its variances for widths."""
        if self.covariance_type == "full":
            return super().sample(n)
        return torch.distributions.Normal(self.means, self.covs.sqrt()).sample([n])

    def summarize(self, X: Any, sample_weight: Any = None) -> None:
        """About the mean, because a mean square less a squared mean loses all its digits far from zero."""
        super().summarize(torch.as_tensor(X).to(self.means.dtype) - self.means, sample_weight)

    def from_summaries(self) -> None:
        origin = self.means.clone()
        self.means.zero_()
        super().from_summaries()
        self.means.add_(origin)
        self._reset_cache()
