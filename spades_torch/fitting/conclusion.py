"""From the findings, which live in a frame, to the model in the user's units."""

import numpy as np
from numpy import ndarray

from ..clusters.labelling import Outlines, Tails
from ..columns.frame import Frame
from ..em.structures import BLENDED, STRUCTURES
from ..mixture.memory import Memory
from ..mixture.model import Model, count_parameters
from .state import Findings


def to_model(found: Findings) -> Model:
    frame = found.frame
    mixture = frame.restore(found.mixture.normalised(), found.structure)
    parameters = found.structure.parameters(len(mixture), frame.dim)
    name = frame.outer(found.structure.name)
    if frame.subspace:
        parameters += frame.subspace.parameters
    elif found.structure.name != BLENDED:
        parameters = count_parameters(name, mixture)
    best_first = [(k, frame.outer(inner), score) for k, inner, score in found.candidates]
    guided = frame.censoring.guide is not None if frame.censoring.piles else None
    model = Model(
        mixture,
        name,
        found.tree,
        found.evidence.n,
        parameters,
        _restored_outlines(found),
        sorted({candidate[:2]: candidate for candidate in best_first[::-1]}.values(), key=lambda c: c[2]),
        found.path,
        frame.outlier_level,
        round(found.outliers * found.evidence.copies),
        found.converged,
        found.passes + 1,
        frame.censoring.piles,
        found.evidence.copies,
        found.warp,
        found.reference,
        Memory.empty(np.minimum(frame.floor * frame.scale**2, mixture.variances.min(0)), guided),
        found.limits,
        found.tails and _restored_tails(found.tails, frame),
        fills=frame.fills,
    )
    return model.reordered(order_of(found))


def order_of(found: Findings) -> ndarray:
    """The components, sorted by their means in the user's columns."""
    mixture = found.frame.restore(found.mixture, found.structure) if found.frame.subspace else found.mixture
    return np.lexsort(mixture.means.T[::-1])


def _restored_outlines(found: Findings) -> Outlines | None:
    if found.outlines is None:
        return None
    cores, tails = found.outlines
    return Outlines(found.frame.restore(cores, STRUCTURES["full"]), _restored_tails(tails, found.frame))


def _restored_tails(tails: Tails, frame: Frame) -> Tails:
    return tails.with_flat_columns(len(frame.centre) - frame.dim)
