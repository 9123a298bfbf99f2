"""Fit under a Lightning `Trainer`, and seed a neural model's mixture from its training data."""

from .callback import SeedMixture
from .data import SpadesDataModule
from .module import SpadesModule

__all__ = ["SeedMixture", "SpadesDataModule", "SpadesModule"]
