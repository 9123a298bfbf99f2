"""One run of the command: read, fit or load, write, print."""

import logging
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from hydra.utils import get_method, instantiate
from omegaconf import DictConfig, OmegaConf
from sklearn.exceptions import ConvergenceWarning

from ..data.arrays import as_device
from ..estimators.dictionary import GaussianDictionary
from ..estimators.mixture import SpadesMixture, from_model, load, model_of
from ..estimators.spades import Spades
from ..notices import FitWarning, OutlierWarning
from ..tables.table import Table
from .example import recovered
from .outcome import Outcome, judge
from .report import summary
from .report.profiles import Profiles
from .results import write_results


def run_job(config: DictConfig, out: Path) -> None:
    _check_writable(out)
    saved = None if config.mixture is None else load(Path(str(config.mixture)).expanduser())
    table = _read(config.data, saved)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = saved or _fit(config, table)
    if fit is None:
        return
    fit = from_model(model_of(fit), table.columns, like=fit)
    if saved and config.model.get("n_clusters"):
        fit = fit.with_clusters(config.model.n_clusters)
    # The note on outliers replaces the warning, because it can name their rows.
    ours = (w for w in caught if issubclass(w.category, FitWarning | ConvergenceWarning))
    warned = dict.fromkeys(
        str(w.message).replace("set n_samples", "set data.n_samples") for w in ours if w.category is not OutlierWarning
    )
    verdicts = judge(fit, table)
    far = verdicts["log_density"].to_numpy() < model_of(fit).outlier_level
    outcome = Outcome(fit, table, verdicts, saved is not None, [*table.notes, *warned, *_outliers(table, far)])
    profiles = Profiles.of(outcome, far)
    paths = write_results(out, outcome, profiles)
    print(summary.as_text(outcome, profiles), end="\n\n")
    if table.truth is not None:
        labels = verdicts["component"].to_numpy()
        print(f"Recovered {recovered(table.truth, labels)} of the {len(np.unique(table.truth))} true components.")
    for note in outcome.notes:
        print(f"Note: {note}")
    print(f"Wrote {', '.join(path.name for path in paths)} to {out}")


def _check_writable(out: Path) -> None:
    """Before the fit, which may be long."""
    nearest = next(path for path in (out.absolute(), *out.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise NotADirectoryError(f"out={out} cannot be a folder, because {nearest} is a file.")
    if not os.access(nearest, os.W_OK):
        raise PermissionError(f"out={out} cannot be written: no permission for {nearest}.")


def _read(data: DictConfig, saved: SpadesMixture | None) -> Table:
    names = getattr(saved, "feature_names_in_", None)
    settings: Any = OmegaConf.to_container(data, resolve=True)
    if names is not None and settings.get("columns", ()) is None:
        settings["columns"] = list(names)
    # Not `instantiate`, which would resolve a "${" in a file's name a second time.
    table: Table = get_method(settings.pop("_target_"))(**settings)
    if saved is not None and len(table.columns) != saved.n_features_in_:
        raise ValueError(
            f"The saved mixture has {saved.n_features_in_} columns, but the file gives {len(table.columns)}. "
            "Choose them with data.columns."
        )
    return table


def _fit(config: DictConfig, table: Table) -> SpadesMixture | None:
    """The fit, or None in any process but the first."""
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
        estimator.fit(_named(table), sample_weight=table.weights, **size)
    elif not _train(config, estimator, table):
        return None
    return estimator.to_mixture() if isinstance(estimator, Spades) else estimator


def _named(table: Table) -> Any:
    """The rows with their names, which the fit's notes use. A memory map stays one, so that it is read in batches."""
    return (
        table.values
        if isinstance(table.values, np.memmap)
        else pd.DataFrame(table.values, columns=table.columns, copy=False)
    )


def _train(config: DictConfig, estimator: Spades | SpadesMixture, table: Table) -> bool:
    from ..lightning import SpadesDataModule, SpadesModule

    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
    if config.trainer.get("accelerator") in ("gpu", "cuda"):
        as_device("cuda")
    bar = config.trainer.get("enable_progress_bar", True) and sys.stdout.isatty()
    trainer = instantiate(config.trainer, _convert_="all", enable_progress_bar=bar)
    module = SpadesModule(estimator, config, n_samples=table.n_samples)
    trainer.fit(module, datamodule=SpadesDataModule(_named(table), table.weights), ckpt_path=config.resume)
    return bool(trainer.is_global_zero)


def _outliers(table: Table, far: np.ndarray) -> list[str]:
    rows = np.flatnonzero(table.used)[far] + 1
    if not len(rows):
        return []
    listed = ", ".join(map(str, rows[:10])) + (", …" if len(rows) > 10 else "")
    return [f"{summary.count(len(rows), 'outlier')} far from every component: data row {listed}."]
