"""What a mixture fit knows between two passes, and its plain form in a checkpoint."""

from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import NamedTuple

from torch import Tensor

from ..blending.search import BlendedSearch
from ..clusters.labelling import Outlines, Tails
from ..clusters.tree import Tree
from ..columns.frame import Frame
from ..columns.piles import NO_CENSORING, Pile
from ..columns.warp import NO_WARP, Warp
from ..data.passes import State
from ..data.quantiles import value_at
from ..data.sampling import Sample
from ..em.gaussians import Gaussians
from ..em.privacy import concealed
from ..em.problem import Fit
from ..em.structures import STRUCTURES, BlendedStructure, Structure
from ..evidence.counting import Evidence
from ..mixture.model import Candidate
from ..mixture.typicality import Reference
from ..search.search import Search
from ..search.selection import Step

_RARE_SHARE = 0.15  # the rows of lowest density, among which a missed component would hide


class Stage(StrEnum):
    """What the next pass is for."""

    START = "start"  # a uniform sample, which may be all the rows
    RESAMPLE = "resample"  # a sample that favours what the pilot finds rare
    EM = "em"  # a step over all rows
    DONE = "done"


class Found(NamedTuple):
    """The result of a search, which can still change its number of components."""

    frame: Frame
    search: Search | BlendedSearch
    fit: Fit
    path: list[Step]  # of SPADES over the pool


@dataclass
class Findings:
    """The best mixture so far. It lives in the frame, and its scores are in the user's units."""

    frame: Frame
    evidence: Evidence
    mixture: Gaussians
    structure: Structure
    tree: Tree
    tails: Tails | None
    score: float
    candidates: list[Candidate]
    path: list[Step]
    log_likelihood: float  # for each row
    outliers: float
    converged: bool
    capped: bool  # whether `max_components` binds
    passes: int = 0  # of EM over all rows
    warp: Warp = NO_WARP  # which comes before the frame
    skewed: int | None = None  # a column that a warp would serve well
    reference: Reference | None = None
    outlines: Outlines | None = None
    limits: list[Pile] = field(default_factory=list)
    uncensored: list[Pile] = field(default_factory=list)  # piles that a subspace took for ordinary values

    def conceal(self, rows: float) -> None:
        """Once the fit of so many rows is done, drop what would give some of them away."""
        rows, censoring = min(rows, self.evidence.n), self.frame.censoring
        self.mixture = concealed(self.mixture, rows)
        self.outlines = self.outlines and self.outlines._replace(cores=concealed(self.outlines.cores, rows))
        guide = censoring.guide and concealed(censoring.guide, rows)
        self.frame = replace(self.frame, censoring=replace(NO_CENSORING, piles=censoring.piles, guide=guide))

    def export(self) -> State:
        return vars(self) | {
            "frame": self.frame.export(),
            "evidence": tuple(self.evidence),
            "mixture": self.mixture.to_tensors(),
            "structure": self.structure.name,
            "parameters": self.structure.parameters(*self.mixture.means.shape),
            "warp": self.warp.export(),
            "tree": self.tree.export(),
            "outlines": self.outlines and self.outlines.export(),
            "tails": self.tails and self.tails.export(),
            "limits": [tuple(limit) for limit in self.limits],
            "uncensored": [tuple(pile) for pile in self.uncensored],
            "reference": self.reference and self.reference.export(),
        }

    @classmethod
    def restore(cls, saved: State) -> "Findings":
        plain = ("score", "candidates", "path", "log_likelihood", "outliers", "converged", "capped", "passes")
        mixture = Gaussians.from_tensors(saved["mixture"])
        return cls(
            Frame.from_export(saved["frame"]),
            Evidence(*saved["evidence"]),
            mixture,
            STRUCTURES.get(saved["structure"]) or BlendedStructure.of(mixture, saved["parameters"]),
            Tree.restore(saved["tree"]),
            saved["tails"] and Tails.restore(saved["tails"]),
            outlines=saved["outlines"] and Outlines.restore(saved["outlines"]),
            warp=Warp.restore(saved["warp"]),
            reference=saved["reference"] and Reference.restore(saved["reference"]),
            limits=[Pile(*limit) for limit in saved["limits"]],
            uncensored=[Pile(*pile) for pile in saved["uncensored"]],
            skewed=saved["skewed"],
            **{name: saved[name] for name in plain},
        )


@dataclass(frozen=True)
class Guide:
    """What steers the next sample."""

    mixture: Gaussians  # in the frame of the findings
    buckets: Tensor  # the first pass's weight in each hash bucket
    rare_below: float  # rows of lower log-density are favoured
    tiled: bool  # whether more rows would support more components

    @classmethod
    def of(cls, sample: Sample, pilot: Found) -> "Guide":
        rows, mixture = pilot.search.problem.rows, pilot.fit.mixture
        rare_below = value_at(rows.log_density(mixture), rows.weights, _RARE_SHARE * rows.weights.sum())
        assert sample.buckets is not None
        return cls(mixture, sample.buckets, float(rare_below), pilot.fit.is_tiled)

    def export(self) -> State:
        return {
            "guide": self.mixture.to_tensors(),
            "buckets": self.buckets,
            "rare_below": self.rare_below,
            "tiled": self.tiled,
        }

    @classmethod
    def restore(cls, saved: State) -> "Guide":
        return cls(Gaussians.from_tensors(saved["guide"]), saved["buckets"], saved["rare_below"], saved["tiled"])
