"""The `mixture.json` format, described in docs/file-format.md."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ..clusters.modes import Clusters
from ..data.files import replacing
from ..em.forms import DENSE
from ..em.gaussians import Gaussians
from ..em.structures import STRUCTURES
from .model import Model

FORMAT = 1


def to_document(model: Model, columns: list[str] | None, parameters: dict[str, Any]) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "columns": columns,
        "covariance_type": model.structure,
        "n_clusters": int(model.clusters.of_component.max()) + 1,
        **_components(model.mixture),
        "clusters": model.clusters.of_component.tolist(),
        "votes": model.clusters.votes.tolist(),
        "outlines": None if model.outlines is None else _components(model.outlines),
        "n_samples": model.n,
        "n_outliers": model.n_outliers,
        "outlier_level": model.outlier_level,
        "converged": model.converged,
        "n_iter": model.n_iter,
        "candidates": model.candidates,
        "path": model.path,
        "parameters": parameters,
    }


def _components(mixture: Gaussians) -> dict[str, Any]:
    return {
        "weights": mixture.weights.tolist(),
        "means": mixture.means.tolist(),
        "covariances": mixture.matrices.tolist(),
    }


def write(path: Path, document: dict[str, Any]) -> None:
    lines = [f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items()]
    with replacing(path) as (draft,):
        draft.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def read(path: Path) -> tuple[Model, list[str] | None, dict[str, Any]]:
    """The model, its column names and the estimator's arguments. The file is only ever parsed as JSON."""
    try:
        document = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged or is not a saved mixture: it is not valid JSON ({error}).") from None
    version = document.get("format") if isinstance(document, dict) else None
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} is damaged or is not a saved mixture: it has no valid 'format' number.")
    if version > FORMAT:
        raise ValueError(f"{path} has format {version}, newer than this release's {FORMAT}. Upgrade spades-torch.")
    try:
        model, columns, parameters = _model(document), document["columns"], dict(document["parameters"])
        if columns is not None:
            named = isinstance(columns, list) and all(isinstance(name, str) for name in columns)
            _require(named and len(columns) == model.mixture.dim, "'columns' does not name each column")
    except KeyError as error:
        raise ValueError(f"{path} is damaged: {error} is missing.") from None
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    return model, columns, parameters


def _require(holds: Any, otherwise: str) -> None:
    if not holds:
        raise ValueError(otherwise + ".")


def _numbers(document: dict[str, Any], key: str, shape: tuple[int, ...] | None = None) -> np.ndarray:
    try:
        array = np.array(document[key], dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{key!r} is not an array of numbers.") from None
    _require(shape in (None, array.shape), f"{key!r} has shape {array.shape}, not {shape}")
    _require(np.isfinite(array).all(), f"{key!r} holds NaN or infinity")
    return array


def _mixture(document: dict[str, Any], name: str) -> Gaussians:
    means = _numbers(document, "means")
    _require(means.ndim == 2 and means.size, "'means' is not a table of components by columns")
    k, d = means.shape
    weights, matrices = _numbers(document, "weights", (k,)), _numbers(document, "covariances", (k, d, d))
    _require((weights >= 0).all() and abs(weights.sum() - 1) < 1e-6, "'weights' are negative or do not sum to 1")
    _require(name in list(STRUCTURES), f"'covariance_type' {name!r} is unknown")
    structure, variances = STRUCTURES[name], matrices.diagonal(axis1=1, axis2=2).copy()
    _require((variances > 0).all(), "'covariances' are not positive definite")
    distinct = structure.form.converted(matrices[:1] if structure.tied else matrices, DENSE)
    mixture = Gaussians.of_distinct(weights, means, np.array(distinct), structure.form)
    fits = np.array_equal(mixture.matrices, matrices) and np.allclose(matrices, matrices.transpose(0, 2, 1), atol=0)
    _require(
        fits and not (structure.round and np.ptp(variances, axis=1).any()),
        f"'covariances' are not symmetric and {name}",
    )
    _require(np.isfinite(mixture.log_peaks).all(), "'covariances' are not positive definite")
    return mixture


def _model(document: dict[str, Any]) -> Model:
    name = document["covariance_type"]
    mixture = _mixture(document, name)
    k, outlines = len(mixture), None if document["outlines"] is None else _mixture(document["outlines"], "full")
    labels, votes = _numbers(document, "clusters", (k,)).astype(np.int64), _numbers(document, "votes", (k,)) > 0
    expected = list(range(min(int(document["n_clusters"]), k + 1)))
    _require(
        np.unique(labels).tolist() == np.unique(labels[votes]).tolist() == expected,
        "'clusters' and 'n_clusters' disagree",
    )
    _require(outlines is None or outlines.means.shape == (len(expected), mixture.dim), "'outlines' has the wrong shape")
    return Model(
        mixture,
        name,
        Clusters(labels, votes),
        float(_numbers(document, "n_samples", ())),
        outlines,
        [(int(size), str(kind), float(score)) for size, kind, score in document["candidates"]],
        [(float(level), int(first), int(second)) for level, first, second in document["path"]],
        float(_numbers(document, "outlier_level", ())),
        int(document["n_outliers"]),
        bool(document["converged"]),
        int(document["n_iter"]),
    )
