"""Turn a model into the JSON values of docs/file-format.md, and check them on the way back."""

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from ..clusters.labelling import Outlines, Tails
from ..clusters.tree import Tree, renumber
from ..columns.fills import Fill
from ..columns.piles import Pile
from ..columns.warp import Warp
from ..em.forms import DENSE, DIAGONAL, Blended, LowRank
from ..em.gaussians import Gaussians
from ..em.structures import BLENDED, LOW_RANK, STRUCTURE_NAMES, STRUCTURES
from .lineage import Lineage
from .memory import Memory
from .model import WIDEST_PLAIN, Model
from .old_formats import given_tree
from .packed import pack, unpack
from .typicality import Reference

Document = dict[str, Any]

_ROUNDING = 1e-5  # by how much the two halves of a matrix of correlations may differ


def to_document(model: Model) -> Document:
    outlines = model.outlines and _outlines(model.outlines)
    at_this_cut = model.outlines is not None and len(model.outlines.cores) == model.tree.n_clusters
    return {
        "covariance_type": model.structure,
        "n_clusters": model.tree.n_clusters,
        **_components(model.mixture),
        "clusters": model.numbers[model.clusters].tolist(),
        "votes": model.tree.votes.tolist(),
        "outlines": outlines if at_this_cut else None,
        "other_outlines": None if at_this_cut else outlines,
        "tails": model.tails and model.tails.export(),
        "tree": model.tree.export(),
        "piles": [pile._asdict() for pile in model.piles],
        "limits": [limit._asdict() for limit in model.limits],
        "fills": model.fills,
        "copies": model.copies,
        "warp": model.warp.export(),
        "n_samples": model.n,
        "n_parameters": model.n_parameters,
        "n_outliers": model.n_outliers,
        "outlier_level": model.outlier_level,
        "converged": model.converged,
        "n_iter": model.n_iter,
        "candidates": model.candidates,
        "path": model.path,
        "reference": model.reference and model.reference.export(),
        "memory": model.memory and model.memory.export(),
        "lineage": model.history and model.history._asdict(),
    }


def _components(mixture: Gaussians) -> Document:
    document, form = {"weights": mixture.weights.tolist(), "means": mixture.means.tolist()}, mixture.form
    if isinstance(form, Blended):
        parts = {name: pack(part) for name, part in form.export().items()}
        return {**document, "compact": {"covariances": mixture.covariances.ravel().tolist(), **parts}}
    if mixture.dim <= WIDEST_PLAIN:
        document["covariances"] = mixture.matrices.tolist()
    if mixture.dim > WIDEST_PLAIN or isinstance(form, LowRank):
        shared = {"noise": form.noise.tolist(), "basis": form.basis.tolist()} if isinstance(form, LowRank) else {}
        document["compact"] = {**shared, "covariances": mixture.distinct_covariances.tolist()}
    return document


def _outlines(outlines: Outlines) -> Document:
    return {**_components(outlines.cores), **outlines.tails.export()}


def from_document(document: Document) -> Model:
    name = document["covariance_type"]
    mixture, n = _mixture(document, name), float(_numbers(document, "n_samples", ()))
    lineage = _lineage(document) if document["lineage"] else None
    tree = _tree(document, mixture, n, lineage)
    outlines = _read_outlines(document["outlines"], mixture.dim, [tree.n_clusters])
    parameters = document["n_parameters"] or STRUCTURES[name].parameters(len(mixture), mixture.dim)
    return Model(
        mixture,
        name,
        tree,
        n,
        int(parameters),
        outlines or _read_outlines(document["other_outlines"], mixture.dim, list(range(len(mixture) + 1))),
        [(int(size), str(kind), float(score)) for size, kind, score in document["candidates"]],
        [(float(level), int(first), int(second)) for level, first, second in document["path"]],
        float(_numbers(document, "outlier_level", ())),
        int(document["n_outliers"]),
        bool(document["converged"]),
        int(document["n_iter"]),
        [_pile(pile, mixture.dim) for pile in document["piles"]],
        float(document["copies"]),
        _warp(document["warp"], mixture),
        _reference(document["reference"], len(mixture)) if document["reference"] else None,
        _memory(document["memory"], mixture.dim) if document["memory"] else None,
        [_pile(limit, mixture.dim) for limit in document["limits"]],
        _tails(document["tails"], "tails") if document["tails"] else None,
        lineage,
        [_fill(column, value, mixture.dim) for column, value in document["fills"]],
    )


def require(holds: Any, otherwise: str) -> None:
    if not holds:
        raise ValueError(otherwise + ".")


def _numbers(document: Document, key: str, shape: tuple[int, ...] | None = None) -> ndarray:
    try:
        array = np.array(document[key], dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{key!r} is not an array of numbers.") from None
    require(shape in (None, array.shape), f"{key!r} has shape {array.shape}, not {shape}")
    require(np.isfinite(array).all(), f"{key!r} holds NaN or infinity")
    return array


def _mixture(document: Document, name: str) -> Gaussians:
    means = _numbers(document, "means")
    require(means.ndim == 2 and means.size, "'means' is not a table of components by columns")
    weights = _numbers(document, "weights", means.shape[:1])
    require((weights >= 0).all() and abs(weights.sum() - 1) < 1e-6, "'weights' are negative or do not sum to 1")
    require(name in list(STRUCTURE_NAMES), f"'covariance_type' {name!r} is unknown")
    read = _blended if name == BLENDED else _compact if name == LOW_RANK or "compact" in document else _plain
    mixture = read(document, name, weights, means)
    require((mixture.variances > 0).all(), "'covariances' are not positive definite")
    if name in STRUCTURES and STRUCTURES[name].round:
        require(not np.ptp(mixture.variances, axis=1).any(), f"'covariances' are not {name}")
    require(np.isfinite(mixture.log_peaks).all(), "'covariances' are not positive definite")
    return mixture


def _plain(document: Document, name: str, weights: ndarray, means: ndarray) -> Gaussians:
    structure, matrices = STRUCTURES[name], _numbers(document, "covariances", (*means.shape, means.shape[1]))
    distinct = structure.form.converted(matrices[:1] if structure.tied else matrices, DENSE)
    mixture = Gaussians.of_distinct(weights, means, np.array(distinct), structure.form)
    widths = np.sqrt(np.abs(DENSE.variances(matrices)))
    symmetric = (
        np.abs(matrices - matrices.transpose(0, 2, 1)) <= _ROUNDING * widths[:, None] * widths[..., None]
    ).all()
    require(symmetric and np.array_equal(mixture.matrices, matrices), f"'covariances' are not symmetric and {name}")
    return mixture


def _compact(document: Document, name: str, weights: ndarray, means: ndarray) -> Gaussians:
    compact, (k, d) = document["compact"], means.shape
    distinct = _numbers(compact, "covariances")
    if name == LOW_RANK:
        form: Any = LowRank(_numbers(compact, "noise", (d,)), _numbers(compact, "basis", (d, distinct.shape[-1])))
        require((form.noise > 0).all(), "'noise' is not positive")
        shape: tuple[int, ...] = (distinct.shape[-1],) * 2
    else:
        form = STRUCTURES[name].form
        shape = (d,) if form is DIAGONAL else (d, d)
    require(distinct.shape in ((1, *shape), (k, *shape)), f"the compact 'covariances' have shape {distinct.shape}")
    return Gaussians.of_distinct(weights, means, distinct, form)


def _blended(document: Document, name: str, weights: ndarray, means: ndarray) -> Gaussians:
    compact, (k, d) = document["compact"], means.shape
    form = Blended.restore({key: unpack(part) for key, part in compact.items() if key != "covariances"})
    require(form.constants.shape == (d,) and form.is_valid(), "the parts of the blend do not fit together")
    places = _numbers(compact, "covariances", (k,)).astype(np.int64)
    require(
        ((places >= -1) & (places < len(form.covariances))).all(),
        "the compact 'covariances' are no places in the blend",
    )
    return Gaussians(weights, means, places.reshape(k, 1, 1), form)


def _lineage(document: Document) -> Lineage:
    lineage = Lineage.restore(document["lineage"])
    require(lineage.is_valid(document["n_clusters"]), "'lineage' is not valid")
    require(sorted(set(document["clusters"])) == list(lineage.numbers), "'lineage' and 'clusters' disagree")
    return lineage


def _tree(document: Document, mixture: Gaussians, n: float, lineage: Lineage | None) -> Tree:
    k = len(mixture)
    labels, votes = _numbers(document, "clusters", (k,)).astype(np.int64), _numbers(document, "votes", (k,)) > 0
    labels = np.searchsorted(lineage.numbers, labels) if lineage else labels
    expected = list(range(min(int(document["n_clusters"]), k + 1)))
    numbered = np.unique(labels[votes]).tolist() == expected and np.array_equal(renumber(labels)[0], labels)
    require(numbered and labels.max() == expected[-1], "'clusters' and 'n_clusters' disagree")
    if not document["tree"]:
        return given_tree(mixture, n * mixture.weights, labels, votes)
    tree = Tree.restore(document["tree"])
    whole = len(tree.joins) == k - 1 and tree.backgrounds.shape == (k,)
    require(whole and all(0 <= end < k for join in tree.joins for end in join[:2]), "'tree' has the wrong size")
    agree = tree.n_clusters == len(expected) and np.array_equal(tree.of_component, labels)
    require(agree and not tree.cut(1).of_component.any(), "'tree' and 'clusters' disagree")
    require(mixture.dim == 1 or not tree.intervals, "'tree' has intervals, but there are several columns")
    return tree


def _read_outlines(document: Document | None, d: int, counts: list[int]) -> Outlines | None:
    if document is None:
        return None
    cores = _mixture(document, "full")
    require(cores.dim == d and len(cores) in counts, "'outlines' has the wrong shape")
    return Outlines(cores, _tails(document, "outlines"))


def _tails(document: Document, key: str) -> Tails:
    scales = _numbers(document, "scales")
    shares = _numbers(document, "shares", (scales.size,))
    require(scales.ndim == 1 and (scales > 0).all() and (shares >= 0).all() and shares.any(), f"'{key}' has bad layers")
    return Tails(scales, shares)


def _warp(saved: list[Document], mixture: Gaussians) -> Warp:
    warp = Warp.restore(saved)
    require(all(0 <= j < mixture.dim for j in warp.bends), "'warp' names a column that does not exist")
    back = warp.inverse(torch.from_numpy(mixture.means))
    require(warp.forward(back).isfinite().all() and math.isfinite(warp.log_jacobian(back[0])), "'warp' is not valid")
    return warp


def _reference(document: Document, k: int) -> Reference:
    ordinary, values = _numbers(document, "ordinary", (k,)) > 0, _numbers(document, "surprises")
    ascending = values.ndim == 1 and len(values) and (np.diff(values, prepend=0) >= 0).all()
    require(ordinary.any() and ascending, "'reference' is not valid")
    return Reference(ordinary, values)


def _memory(document: Document, d: int) -> Memory:
    memory = Memory.restore(document)
    shaped = (memory.waiting.shape, memory.weights.shape, memory.floor.shape) == (
        (m := len(memory.weights), d),
        (m, 2),
        (d,),
    )
    require(shaped and (memory.weights >= 0).all() and (memory.floor > 0).all(), "'memory' is not valid")
    require(memory.guided in (None, False, True), "'guided' must be true, false or null")
    return memory


def _pile(document: Document, d: int) -> Pile:
    column, limit, side, share, width = (float(_numbers(document, key, ())) for key in Pile._fields)
    require(0 <= column < d and side in (-1, 1) and 0 < share <= 1 and width > 0, "'piles' are not valid")
    return Pile(int(column), limit, int(side), share, width)


def _fill(column: int, value: float, d: int) -> Fill:
    require(0 <= column < d and math.isfinite(value) and value, "'fills' are not valid")
    return Fill(int(column), float(value))
