"""Find the components of a mixture in one call, with l1-penalised density estimation (SPADES)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import extras  # noqa: F401

if TYPE_CHECKING:
    from .dictionaries.base import Dictionary as Dictionary
    from .dictionaries.density import DensityDictionary as DensityDictionary
    from .dictionaries.wavelet import WaveletDictionary as WaveletDictionary
    from .estimators.classifier import SpadesClassifier as SpadesClassifier
    from .estimators.clustering import SpadesClustering as SpadesClustering
    from .estimators.dictionary import GaussianDictionary as GaussianDictionary
    from .estimators.loading import load as load
    from .estimators.mixture import SpadesMixture as SpadesMixture
    from .estimators.spades import Spades as Spades

__version__ = "0.1.0"

# Names load on first use: scikit-learn and SciPy set environment variables and warning filters on import.
_HOMES = {
    "SpadesMixture": ".estimators.mixture",
    "SpadesClustering": ".estimators.clustering",
    "SpadesClassifier": ".estimators.classifier",
    "load": ".estimators.loading",
    "Spades": ".estimators.spades",
    "Dictionary": ".dictionaries.base",
    "GaussianDictionary": ".estimators.dictionary",
    "WaveletDictionary": ".dictionaries.wavelet",
    "DensityDictionary": ".dictionaries.density",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
