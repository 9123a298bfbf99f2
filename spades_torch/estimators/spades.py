"""`Spades`, the paper's estimator as a torch module."""

from typing import Any

import torch
from sklearn.exceptions import NotFittedError
from torch import Tensor, nn

from .. import solvers
from ..data.arrays import as_seed, as_tensor, check_choice, check_count, to_numpy
from ..data.batches import Batches
from ..data.passes import run
from ..dictionaries.base import Dictionary
from ..dictionaries.gaussian import GaussianFamily
from ..em.forms import plain_form
from ..em.gaussians import Gaussians
from ..mixture.model import Model
from ..notices import EmptyFitWarning, LimitWarning, warn
from ..solvers.homotopy import Path
from ..theory import Diagnosis, diagnose
from ..tuning.objective import Objective
from ..tuning.penalties import PAPER_PENALTIES
from ..tuning.plan import Choice, SpadesPlan, Tuning
from .mixture import SpadesMixture, from_model

_WHOLE_PATH_ATOMS, _SHORT_PATH = 4096, 100
_FITTED = ("weights_", "omega_", "_b", "_n")


class Spades(nn.Module):
    """Sparse density estimation over a dictionary: minimise ‖f_λ‖² − (2/n) Σ_i f_λ(X_i) + 2 Σ_j ω_j |λ_j|.

    Atoms are scaled to unit L2 norm inside, and ω is on that scale. Calling the module gives the estimate f_λ(x).

    Args:
        dictionary: the M atoms.
        penalty: a float or an (M,) tensor; `hoeffding`, `bernstein`, `empirical` or `selection`, the paper's
            choices; `cv`, its section 6.2; `auto`, which does not depend on the data's units; or `partial`,
            which does not either, for known densities that may explain only part of the rows.
        n_components: choose the equal penalty that leaves this many atoms.
        nonnegative: keep λ ≥ 0. By default yes for probability densities, and no otherwise.
        refit: fit the chosen atoms' weights again without the penalty.
        solver: `auto`, `coordinate`, `proximal` or `homotopy`.
        delta: the probability of failure in the paper's penalties and in `diagnose`.
        folds, random_state: the number of folds of `cv`, and the seed that deals rows to folds and samples.

    Attributes:
        weights_: (M,), on the atoms as given, with exact zeros.
        omega_: the penalties, (M,); zeros after `auto` has chosen and refitted densities.
    """

    weights_: Tensor
    omega_: Tensor
    _b: Tensor
    _n: Tensor

    def __init__(
        self,
        dictionary: Dictionary,
        penalty: Any = "auto",
        *,
        n_components: int | None = None,
        nonnegative: bool | None = None,
        refit: bool = True,
        solver: str = "auto",
        delta: float = 0.05,
        folds: int = 10,
        random_state: Any = 0,
    ) -> None:
        super().__init__()
        if not isinstance(dictionary, Dictionary):
            raise TypeError(f"dictionary must be a spades_torch Dictionary, not {type(dictionary).__name__}.")
        self.dictionary, self.penalty, self.n_components = dictionary, penalty, n_components
        self.nonnegative, self.refit, self.solver = nonnegative, refit, solver
        self.delta, self.folds, self.random_state = delta, folds, random_state
        self._tuning()

    @torch.no_grad()
    def fit(self, X: Any, sample_weight: Any = None) -> "Spades":
        """Fit an array, tensor or data frame, the path of a `.npy` file, a data set or a loader."""
        run(self._plan(), Batches(X, sample_weight))
        return self

    def forward(self, x: Any) -> Tensor:
        """The estimate Σ_j weights_j f_j(x), (n,). It may be negative, and need not integrate to 1."""
        rows = self._rows(x)
        return self.dictionary._combine(rows, self.weights_.to(rows.device, torch.float64))

    def pdf(self, x: Any) -> Tensor:
        """The estimate as a proper density, non-negative with integral 1, (n,)."""
        rows = self._rows(x)
        return self.dictionary._proper_density(rows, self.weights_.to(rows.device, torch.float64))

    @property
    def support_(self) -> Tensor:
        """The indices of the atoms that have weight."""
        return self.weights_.nonzero()[:, 0]

    def path(self, max_size: int | None = None, *, refit: bool = False) -> Path:
        """The exact solutions at every breakpoint of an equal penalty, from no atom to `max_size` atoms.

        The result has `penalties` (P,), `sizes` (P,), `weights` (P, M) on the atoms as given, and `at_size(k)`.
        By default it is the whole path for up to 4096 atoms, and the first 100 sizes for more.
        """
        objective, b = self._objective(), self._b.double()
        if max_size is None and len(b) > _WHOLE_PATH_ATOMS:
            max_size = _SHORT_PATH
            warn(f"With {len(b)} atoms the path stops at {max_size}; pass max_size for more.", LimitWarning)
        path = objective.path(b, None if max_size is None else check_count("max_size", max_size))
        weights = torch.stack([objective.refit(b, w) for w in path.weights]) if refit else path.weights
        return Path(path.penalties, weights / objective.norms)

    def diagnose(self) -> Diagnosis:
        """The paper's coherences and conditions for the fitted support. Print it for a verdict in plain words."""
        objective, atoms = self._objective(), self._tuning().atoms(self.dictionary)
        return diagnose(atoms, objective, self.weights_ * objective.norms, float(self._n), self.delta)

    def to_mixture(self) -> SpadesMixture:
        """The chosen Gaussians, with weights scaled to sum to 1, as a fitted `SpadesMixture`."""
        self._check_fitted()
        if not isinstance(self.dictionary, GaussianFamily):
            raise TypeError(f"to_mixture needs a GaussianDictionary, not a {type(self.dictionary).__name__}.")
        support = self.support_
        if not len(support):
            raise ValueError("No atom was selected, so there is no mixture. Lower the penalty.")
        if (self.weights_ < 0).any():
            raise ValueError("Some weights are negative, so this is no mixture. Fit with nonnegative=True.")
        parts = (self.weights_.double(), *self.dictionary._parameters64())
        weights, means, covariances = (to_numpy(part[support.to(part.device)]) for part in parts)
        return from_model(
            Model.from_components(Gaussians(weights, means, covariances, plain_form(covariances)), float(self._n))
        )

    def _tuning(self) -> Tuning:
        penalty = self.penalty
        if isinstance(penalty, str):
            check_choice("penalty", penalty, ("auto", "partial", "cv", *PAPER_PENALTIES))
        else:
            penalty = as_tensor(penalty, what="penalty").detach().double()
            if not (penalty.isfinite() & (penalty >= 0)).all():
                raise ValueError("penalty must be finite and not negative.")
        if self.n_components is not None:
            check_count("n_components", self.n_components)
            if not isinstance(penalty, str) or penalty not in ("auto", "cv"):
                raise ValueError("n_components chooses the penalty: give one or the other.")
        check_choice("solver", self.solver, solvers.NAMES)
        if not 0 < self.delta < 1:
            raise ValueError(f"delta must lie between 0 and 1, not {self.delta!r}.")
        nonnegative = self.dictionary.is_density if self.nonnegative is None else bool(self.nonnegative)
        if isinstance(penalty, str) and penalty == "partial" and not (nonnegative and self.dictionary.is_density):
            raise ValueError("penalty='partial' finds shares, so it needs probability densities and nonnegative=True.")
        folds, seed = check_count("folds", self.folds, least=2), as_seed(self.random_state)
        return Tuning(penalty, self.n_components, nonnegative, self.refit, self.solver, self.delta, folds, seed)

    def _plan(self) -> SpadesPlan:
        return SpadesPlan(self.dictionary, self._tuning(), self._adopt)

    def _adopt(self, choice: Choice, n: float) -> None:
        for name, value in zip(_FITTED, (choice.weights, choice.omega, choice.b, choice.b.new_tensor(n))):
            self.register_buffer(name, value)
        if isinstance(self.penalty, str) and not self.weights_.any():
            if not self._b.any():
                cause = "every atom is zero on the data. Check the dictionary's locations and scales"
            elif self.penalty == "partial":
                cause = "none of the atoms is in this sample"
            elif self.penalty == "cv":
                cause = "this criterion depends on the data's units. Rescale data and dictionary, or use 'auto'"
            else:
                cause = f"no atom stands out from the noise at n = {n:.0f}. Try 'auto', or more data"
            warn(f"penalty={self.penalty!r} selected nothing: {cause}.", EmptyFitWarning)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        """Make room for a fit, so that a new module can load a fitted one's state."""
        for name in _FITTED:
            if prefix + name in state_dict:
                self.register_buffer(
                    name, torch.empty_like(state_dict[prefix + name], device=self.dictionary._anchor.device)
                )
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _check_fitted(self) -> None:
        if not hasattr(self, "weights_"):
            raise NotFittedError("This Spades module is not fitted yet: call fit first.")
        if len(self.weights_) != len(self.dictionary):
            raise NotFittedError("The dictionary has changed size since this fit. Give each module its own.")

    def _rows(self, x: Any) -> Tensor:
        self._check_fitted()
        return self.dictionary._rows(x)

    def _objective(self) -> Objective:
        self._check_fitted()
        tuning = self._tuning()
        return Objective.of(tuning.atoms(self.dictionary), self._b.device, tuning.nonnegative, self.solver)
