"""The parameters of a Gaussian mixture.

They are few, so they live in NumPy on the host whatever device holds the rows.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from .forms import DENSE, Blended, Closed, Estimable, Form, LowRank, freest, plain_form


@dataclass(frozen=True, eq=False)
class Gaussians:
    """Weights (K,), means (K, d), and K covariances in some form.

    A tied covariance is held once and broadcast, so that work on it is done once too.
    """

    weights: ndarray
    means: ndarray
    covariances: ndarray
    form: Form

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, index: Any) -> "Gaussians":
        weights = self.weights[index]
        covariances = tie(self.covariances[0], len(weights)) if self.tied else self.covariances[index]
        return Gaussians(weights, self.means[index], covariances, self.form)

    def __reduce__(self) -> tuple[Any, ...]:
        # A plain pickle would untie the covariances.
        return Gaussians.of_distinct, (self.weights, self.means, np.array(self.distinct_covariances), self.form)

    @classmethod
    def of_distinct(cls, weights: ndarray, means: ndarray, distinct: ndarray, form: Form) -> "Gaussians":
        """From a covariance for each component, or from one that they share."""
        return cls(weights, means, tie(distinct[0], len(weights)) if len(distinct) == 1 else distinct, form)

    @property
    def dim(self) -> int:
        return self.means.shape[1]

    @property
    def estimable(self) -> Estimable:
        """The form, for code that only meets mixtures of EM's own making."""
        assert isinstance(self.form, Estimable)
        return self.form

    @cached_property
    def dense(self) -> "Gaussians":
        return self.in_form(DENSE)

    @property
    def closed(self) -> "Gaussians":
        """The mixture in a form that can be conditioned and pooled."""
        return self if isinstance(self.form, Closed) else self.dense

    @property
    def closed_form(self) -> Closed:
        form = self.closed.form
        assert isinstance(form, Closed)
        return form

    @property
    def tied(self) -> bool:
        return self.covariances.strides[0] == 0

    @property
    def distinct_covariances(self) -> ndarray:
        """The covariances, of which there is just one if they are tied."""
        return self.covariances[:1] if self.tied else self.covariances

    @cached_property
    def variances(self) -> ndarray:
        """(K, d)."""
        return self.form.variances(self.covariances)

    @property
    def centre_and_widths(self) -> tuple[ndarray, ndarray]:
        """The mean and the standard deviation of each column under the whole mixture, each (d,)."""
        centre = self.weights @ self.means
        return centre, np.sqrt(self.weights @ (self.variances + (self.means - centre) ** 2))

    @property
    def matrices(self) -> ndarray:
        """(K, d, d)."""
        return self.form.matrices(self.covariances)

    @cached_property
    def factors(self) -> ndarray:
        """Whitening factors of the distinct covariances."""
        factors = self.form.factors(self.distinct_covariances)
        if np.isnan(factors[:, 0, 0]).any():
            raise ValueError("A covariance is not positive definite.")
        return factors

    def factors_of(self, index: Any) -> ndarray:
        """The factors of some components, also if they are tied."""
        return self.factors[np.zeros_like(index) if self.tied else index]

    @cached_property
    def log_peaks(self) -> ndarray:
        """Each component's log-density at its mean, without its weight, (K,) or (1,) if tied."""
        return -0.5 * self.form.log_determinants(self.factors) - self.dim / 2 * math.log(2 * math.pi)

    @property
    def log_heights(self) -> ndarray:
        """Each component's log-density at its mean, with its weight, (K,)."""
        return np.log(np.maximum(self.weights, 1e-300)) + self.log_peaks

    def weighted(self, weights: ndarray) -> "Gaussians":
        return Gaussians(weights, self.means, self.covariances, self.form)

    def normalised(self) -> "Gaussians":
        return self.weighted(self.weights / self.weights.sum())

    def in_form(self, form: Estimable) -> "Gaussians":
        covariances = form.converted(self.distinct_covariances, self.form)
        return Gaussians.of_distinct(self.weights, self.means, covariances, form)

    def moved(self, ratio: ndarray, shift: ndarray) -> "Gaussians":
        """The mixture of x × ratio + shift, where both are (d,)."""
        if isinstance(self.form, Blended | LowRank):
            return Gaussians(self.weights, self.means * ratio + shift, self.covariances, self.form.rescaled(ratio))
        covariances = self.estimable.rescaled(self.distinct_covariances, ratio)
        return Gaussians.of_distinct(self.weights, self.means * ratio + shift, covariances, self.form)

    def marginal(self, kept: ndarray) -> "Gaussians":
        """The mixture of some of the columns."""
        covariances, form = self.form.of_columns(self.distinct_covariances, kept)
        return Gaussians.of_distinct(self.weights, self.means[:, kept], np.ascontiguousarray(covariances), form)

    def seen_along(self, view: ndarray, origin: ndarray | float = 0.0) -> "Gaussians":
        """The mixture of (x − origin) @ view, for a view of shape (d, v)."""
        covariances = DENSE.steadied(self.form.seen_along(self.distinct_covariances, view))
        return Gaussians.of_distinct(self.weights, (self.means - origin) @ view, covariances, DENSE)

    @property
    def _average_factor(self) -> ndarray:
        return self.form.factors(self.form.average(self.covariances, self.weights)[None])[0]

    def whitened(self, rows: torch.Tensor) -> torch.Tensor:
        """Rows, (n, d), in the units of the average component."""
        factor = torch.from_numpy(self._average_factor.copy()).to(rows)
        return self.form.whiten(factor, rows.T).T

    def telling_directions(self, count: int) -> ndarray:
        """The directions, (d, count), along which the means differ most against the components' own spread."""
        white = self._average_factor
        gaps = self.form.whiten(white, (self.means - self.weights @ self.means).T) * np.sqrt(self.weights)
        padded = np.c_[gaps, np.zeros((self.dim, count))]
        return self.form.whiten_back(white, np.linalg.svd(padded, full_matrices=False)[0][:, :count])

    def draw(self, n: int, rng: np.random.Generator) -> tuple[ndarray, ndarray]:
        """Rows, (n, d), and their components."""
        labels = rng.choice(len(self), n, p=self.weights / self.weights.sum())
        return self.means[labels] + self.deviations(labels, rng), labels

    def deviations(self, labels: ndarray, rng: np.random.Generator) -> ndarray:
        """A draw from each of these components, less its mean, (n, d)."""
        draws = rng.standard_normal((len(labels), self.dim))
        for k in np.unique(labels):
            own = labels == k
            draws[own] = self.form.colour(self.covariances[k], draws[own])
        return draws

    def pooled(self, groups: ndarray) -> "Gaussians":
        """For each row of `groups`, (T, s), one Gaussian with the weight, mean and covariance of its members."""
        weights = self.weights[groups]
        shares = weights / weights.sum(1, keepdims=True)
        means = np.einsum("ts,tsd->td", shares, self.means[groups])
        gaps = self.means[groups] - means[:, None]
        form = self.closed_form
        return Gaussians(weights.sum(1), means, form.pooled(self.closed.covariances[groups], gaps, shares), form)

    def to_tensors(self) -> dict[str, torch.Tensor]:
        parts = {"weights": self.weights, "means": self.means, "covariances": self.distinct_covariances}
        parts |= self.form.export() if isinstance(self.form, Blended) else {}
        return {name: torch.from_numpy(part.copy()) for name, part in parts.items()}

    @classmethod
    def from_tensors(cls, tensors: dict[str, torch.Tensor]) -> "Gaussians":
        parts = {name: tensor.cpu().numpy() for name, tensor in tensors.items() if isinstance(tensor, torch.Tensor)}
        form = Blended.restore(parts, hasty=True) if "own_ranks" in parts else plain_form(parts["covariances"])
        return cls.of_distinct(parts["weights"], parts["means"], parts["covariances"], form)


def tie(covariance: ndarray, k: int) -> ndarray:
    return np.broadcast_to(covariance, (k, *covariance.shape))


def join(parts: list[Gaussians], form: Form | None = None) -> Gaussians:
    """All the components of `parts`, by default in the form that loses nothing."""
    form = form or freest(*(part.form for part in parts))
    parts = [part.in_form(form) if isinstance(form, Estimable) and part.form is not form else part for part in parts]
    return Gaussians(
        np.concatenate([part.weights for part in parts]),
        np.concatenate([part.means for part in parts]),
        np.concatenate([part.covariances for part in parts]),
        form,
    )
