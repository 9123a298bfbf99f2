"""One run of the command: read, fit or load, write, print."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from hydra.utils import get_method
from omegaconf import DictConfig, OmegaConf

from ..data.arrays import check_count
from ..data.files import as_path
from ..estimators.classifier import SpadesClassifier
from ..estimators.loading import load
from ..estimators.mixture import SpadesMixture, keeps_rows, renamed
from ..tables.table import Table
from .example import recovered
from .fitting import check_for_classes, fit_classifier, fit_table
from .outcome import Outcome
from .report import summary
from .report.notes import notes
from .report.profiles import Profiles
from .results import MIXTURE, check_inputs, is_same, write_results


def run_job(config: DictConfig, out: Path) -> None:
    _check_writable(out)
    runs = check_count("bootstrap", config.bootstrap, least=2) if config.get("bootstrap") else 0
    with warnings.catch_warnings(record=True) as on_loading:
        warnings.simplefilter("always")
        saved = None if config.mixture is None else load(as_path(config.mixture))
    classifier, saved = (saved, saved.mixture_) if isinstance(saved, SpadesClassifier) else (None, saved)
    if classifier or (config.data.get("labels") is not None and not saved):
        check_for_classes(config)
    update = _wants_update(config, saved, runs)
    keep_rows = _keeps_rows(config, saved, update, out)
    check_inputs(out, config.data.get("path"), config.mixture, config.get("resume"))
    table = _read(config, saved)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if table.supervised and not saved:
            classifier = fit_classifier(config, table)
        if (fit := saved or (classifier and classifier.mixture_) or fit_table(config, table, keep_rows)) is None:
            return
        fit = renamed(fit, table.columns)
        if saved and config.model.get("n_clusters"):
            fit = fit.with_clusters(config.model.n_clusters)
        if update:
            _update(fit, config, table)
        outcome = Outcome(fit, table, saved is not None, update, runs, classifier)

    profiles = Profiles.of(outcome)
    outcome.notes.extend(notes(outcome, on_loading + caught))
    paths = write_results(out, outcome, profiles, keep_rows)

    print(summary.as_text(outcome, profiles), end="\n\n")
    if table.truth is not None:
        labels = outcome.verdicts["component"].to_numpy()
        print(f"Recovered {recovered(table.truth, labels)} of the {len(np.unique(table.truth))} true components.")
    for note in outcome.notes:
        print(f"Note: {note}")
    print(f"Wrote {', '.join(path.name for path in paths)} to {out}")


def _wants_update(config: DictConfig, saved: SpadesMixture | None, runs: int) -> bool:
    update = config.get("update", False)
    if not isinstance(update, bool):
        raise ValueError(f"update must be true or false, not {update!r}.")
    if update and saved is None:
        raise ValueError("update=true needs a saved fit to update: add mixture=results/mixture.json.")
    if update and (runs or config.get("trainer")):
        raise ValueError(
            "update=true reads the new rows once, so it takes no trainer, and has too few for a bootstrap."
        )
    return update


def _keeps_rows(config: DictConfig, saved: SpadesMixture | None, update: bool, out: Path) -> bool:
    """Unless told, an update that replaces its mixture keeps the rows that were beside it."""
    wanted = config.get("keep_rows")
    if wanted is None:
        return update and saved is not None and keeps_rows(saved) and is_same(out / MIXTURE, config.mixture)
    if not isinstance(wanted, bool):
        raise ValueError(f"keep_rows must be true or false, not {wanted!r}.")
    if wanted and saved is not None and not update:
        raise ValueError("keep_rows=true needs a new fit or update=true: labelling writes no mixture.")
    if wanted and saved is None and (config.get("trainer") or "dictionary" in config.model):
        raise ValueError("keep_rows=true keeps the sample of partial_fit, which takes no trainer and no model=spades.")
    return wanted


def _update(fit: SpadesMixture, config: DictConfig, table: Table) -> None:
    if config.model.get("min_cluster_size") is not None:
        fit.set_params(min_cluster_size=config.model.min_cluster_size)
    fit.partial_fit(table.named, sample_weight=table.weights, n_samples=table.n_samples)


def _check_writable(out: Path) -> None:
    """Before the fit, which may be long."""
    nearest = next(path for path in (out.absolute(), *out.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise NotADirectoryError(f"out={out} cannot be a folder, because {nearest} is a file.")
    if not os.access(nearest, os.W_OK):
        raise PermissionError(f"out={out} cannot be written: no permission for {nearest}.")


def _read(config: DictConfig, saved: SpadesMixture | None) -> Table:
    names = getattr(saved, "feature_names_in_", None)
    settings: Any = OmegaConf.to_container(config.data, resolve=True)
    takes_gaps = saved.missing != "raise" if saved else "dictionary" not in config.model
    if not takes_gaps and settings.get("missing") == "keep":
        settings["missing"] = "drop"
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
