"""What a mixture fit knows between two passes, and its plain form in a checkpoint."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from torch import Tensor

from ..clusters.modes import Clusters
from ..columns.frame import Frame
from ..data.passes import State
from ..em.gaussians import Gaussians
from ..em.structures import STRUCTURES, Structure
from ..search.selection import Step

Candidate = tuple[int, str, float]  # K, the structure's name and the score


class Stage(StrEnum):
    """What the next pass is for."""

    START = "start"  # a uniform sample, which may be all the rows
    RESAMPLE = "resample"  # a sample that favours what the pilot finds rare
    CONFIRM = "confirm"  # one that favours a suspected component
    EM = "em"  # a step over all rows
    DONE = "done"


@dataclass
class Findings:
    """The best mixture so far. It lives in the frame, and its scores are in the user's units."""

    frame: Frame
    mixture: Gaussians
    structure: Structure
    clusters: Clusters
    outlines: Gaussians | None
    score: float
    candidates: list[Candidate]
    path: list[Step]
    log_likelihood: float  # for each row
    outliers: float
    converged: bool
    capped: bool  # whether `max_components` binds
    passes: int = 0  # of EM over all rows

    def export(self) -> State:
        return vars(self) | {
            "frame": self.frame.to_tensors(),
            "mixture": self.mixture.to_tensors(),
            "structure": self.structure.name,
            "clusters": [part.tolist() for part in self.clusters],
            "outlines": self.outlines and self.outlines.to_tensors(),
        }

    @classmethod
    def restore(cls, saved: State) -> "Findings":
        plain = ("score", "candidates", "path", "log_likelihood", "outliers", "converged", "capped", "passes")
        return cls(
            Frame.from_tensors(saved["frame"]),
            Gaussians.from_tensors(saved["mixture"]),
            STRUCTURES[saved["structure"]],
            Clusters(*map(np.array, saved["clusters"])),
            saved["outlines"] and Gaussians.from_tensors(saved["outlines"]),
            **{name: saved[name] for name in plain},
        )


@dataclass(frozen=True)
class Guide:
    """What steers the next sample."""

    mixture: Gaussians  # in the frame of the findings
    buckets: Tensor  # the first pass's weight in each hash bucket
    rare_below: float  # rows of lower log-density are favoured

    def export(self) -> State:
        return {"guide": self.mixture.to_tensors(), "buckets": self.buckets, "rare_below": self.rare_below}

    @classmethod
    def restore(cls, saved: State) -> "Guide":
        return cls(Gaussians.from_tensors(saved["guide"]), saved["buckets"], saved["rare_below"])
