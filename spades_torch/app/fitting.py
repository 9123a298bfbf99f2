"""Fit the configured model to a table, directly or under Lightning."""

import logging
import sys
import warnings
from typing import Any

import torch
from hydra.utils import get_class, instantiate
from omegaconf import DictConfig

from ..data.arrays import as_device
from ..data.files import as_path
from ..estimators.classifier import SpadesClassifier
from ..estimators.dictionary import GaussianDictionary
from ..estimators.mixture import SpadesMixture
from ..estimators.spades import Spades
from ..tables.table import Table


def fit_table(config: DictConfig, table: Table, keep_rows: bool) -> SpadesMixture | None:
    """The fit, or None in any process but the first."""
    if config.get("resume") is not None and config.get("trainer") is None:
        raise ValueError("resume goes on from a Lightning checkpoint, so it needs a trainer: add trainer=cpu.")

    given: dict[str, Any] = {}
    if "dictionary" in config.model and config.model.dictionary is None:
        given["dictionary"] = GaussianDictionary.multiscale(table.values, sample_weight=table.weights)
    estimator = instantiate(config.model, _convert_="all", _partial_=True)(**given)
    size: dict[str, Any] = {} if table.n_samples is None else {"n_samples": table.n_samples}
    if size and not isinstance(estimator, SpadesMixture):
        raise ValueError("data.n_samples needs model=mixture. Give model=spades whole-number weights instead.")
    if config.get("trainer") is None:
        if isinstance(estimator, SpadesMixture):
            estimator.verbose = estimator.verbose or sys.stderr.isatty()
        (estimator.partial_fit if keep_rows else estimator.fit)(table.named, sample_weight=table.weights, **size)
    elif not _train(config, estimator, table):
        return None
    return estimator.to_mixture() if isinstance(estimator, Spades) else estimator


def check_for_classes(config: DictConfig) -> None:
    """Refuse the settings that would regroup a classifier's components, or fit them otherwise."""
    usual, known = SpadesMixture().get_params(), SpadesClassifier().get_params()
    refused = [key for key in ("update", "keep_rows", "bootstrap", "trainer", "resume") if config.get(key)]
    refused += [
        f"model.{key}"
        for key, value in config.model.items()
        if key not in {*known, "_target_"} and value != usual.get(key, ())
    ]
    if refused:
        raise ValueError(
            f"A classifier is one blended fit whose clusters are its classes, so it takes no {refused[0]}."
        )


def fit_classifier(config: DictConfig, table: Table) -> SpadesClassifier:
    given, fit = instantiate(config.model, _convert_="all").get_params(), SpadesClassifier()
    fit.set_params(**{key: value for key, value in given.items() if key in fit.get_params()})
    return fit.fit(table.named, table.labels, table.weights, n_samples=table.n_samples)


def _train(config: DictConfig, estimator: Spades | SpadesMixture, table: Table) -> bool:
    get_class(config.trainer["_target_"])  # its import sets the levels of its loggers
    for name in ("pytorch_lightning", "lightning_fabric", "lightning", "lightning.pytorch"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="pytorch_lightning|lightning")
    if config.trainer.get("accelerator") in ("gpu", "cuda"):
        as_device("cuda")
    bar = config.trainer.get("enable_progress_bar", True) and sys.stdout.isatty()
    trainer = instantiate(config.trainer, _convert_="all", enable_progress_bar=bar)
    from ..lightning import SpadesDataModule, SpadesModule  # after the trainer has loaded its package

    module = SpadesModule(estimator, config, n_samples=table.n_samples)
    trainer.fit(module, datamodule=SpadesDataModule(table.named, table.weights), ckpt_path=_checkpoint(config))
    return bool(trainer.is_global_zero)


def _checkpoint(config: DictConfig) -> str | None:
    if config.get("resume") in (None, "last", "best"):
        return config.get("resume")
    path = as_path(config.resume)
    if not path.is_file():
        raise FileNotFoundError(f"There is no checkpoint {path} to resume from.")
    try:
        torch.load(path, "cpu", weights_only=True)["state_dict"]["_extra_state"]
    except Exception:  # torch has a different error for each kind of wrong file
        raise ValueError(f"resume={path} is damaged, or is not a checkpoint of a spades-torch fit.") from None
    return str(path)
