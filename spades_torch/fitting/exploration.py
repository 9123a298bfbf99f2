"""The search: one pool of starts, a selection by SPADES, and a polish under the structures that compete."""

from collections.abc import Callable

from ..blending.search import BlendedSearch
from ..columns.frame import Frame
from ..data.arrays import has_gaps
from ..em.forms import MAX_DENSE_VALUES
from ..em.gaussians import Gaussians
from ..em.problem import LEAST_ROWS, Problem
from ..em.structures import BLENDED, LOW_RANK
from ..search.search import Search
from .factors import Factors
from .preparation import Held
from .settings import Settings
from .state import Found

_FEW_OUTLIERS = 0.01  # of the rows
_LEAST_TOP = 16  # components; the pool goes this far before rows count as too few for it
# A blend decomposes a d × d matrix in each round, and with gaps one for each component. Wider data get a subspace.
WIDEST_BLEND, _WIDEST_WITH_GAPS = 2048, 512


class Exploration:
    def __init__(self, held: Held, settings: Settings, pilot: bool, report: Callable[[str], None]) -> None:
        self.held, self.settings, self.pilot, self.report = held, settings, pilot, report

    def run(self, start: Gaussians | None) -> Found:
        """`start` is a mixture in the held rows' own frame."""
        held, named, frame = self.held, self.settings.covariance_type, self.held.frame
        _check_room(self.settings, frame.dim)
        if named == LOW_RANK and frame.dim < 2:
            raise ValueError("covariance_type='low_rank' needs at least two columns that vary.")
        too_wide = frame.dim > (_WIDEST_WITH_GAPS if has_gaps(held.rows) else WIDEST_BLEND)
        if named == LOW_RANK or (named == "auto" and too_wide):
            self.report("looking for a subspace")
            factors = Factors(held, self.settings, self._searched)
            found = factors.find(least=int(named == LOW_RANK))
            # Variances of a component's own could win by spikes on zeros or piles, which a subspace ignores.
            if found and (named == LOW_RANK or held.sparse or frame.censoring.piles or factors.beat_the_columns(found)):
                return found
        if named == BLENDED or (named == "auto" and not too_wide):
            return self._searched(frame, start, blend=True, plain=named == "auto" and not held.sparse)
        return self._searched(frame, start)

    def _searched(self, frame: Frame, start: Gaussians | None = None, blend: bool = False, plain: bool = True) -> Found:
        """A blend competes wherever the rows are too few to pay for each component's own matrix."""
        problem, settings = self.held.problem(frame, self.settings), self.settings
        arguments = problem, self._limit(problem), settings.seed, self.report
        search, affordable = Search(*arguments, settings.spades), problem.affordable if plain else 0
        fit = search.pool(start, top := max(_LEAST_TOP, 2 * affordable) if blend else search.most)

        def blended(mixture: Gaussians, finished: bool) -> Found:
            other = BlendedSearch(*arguments, self.held.blur)
            return Found(frame, other, other.run(mixture, finished, search.partitions), search.path)

        found, finished = [], 2 * len(fit) <= top  # or else the ladder was cut short
        if blend and len(fit) > affordable:
            found.append(blended(fit.mixture, finished))
            after = problem.quick(found[0].fit.mixture, 1)
            # Uncorrelated structures gain by slicing a group along its correlations. With fewer rows than columns, no
            # other structure could show that by its score, so they get only the blend's components.
            fit = after if (few := problem.evidence < problem.dim) else min(fit, after)
            if not plain or (found[0].fit < fit and not problem.is_cheap):
                return found[0]
            if few:
                return min(found[0], Found(frame, search, problem.converge(fit), search.path), key=_rank)
            problem.count_as_searched()
        fit = search.polish(fit)
        if blend and not found and (search.unaffordable or not problem.affords(fit.mixture)):
            found.append(blended(search.unaffordable or fit.mixture, True))
        # A pilot need only tell which rows are rare.
        return min([*found, Found(frame, search, fit if self.pilot else search.finish(fit), search.path)], key=_rank)

    def _limit(self, problem: Problem) -> int:
        fixed, distinct = self.settings.n_components, len(problem.rows)
        for name, wanted in (("n_components", fixed), ("n_clusters", self.settings.cluster_bounds[0])):
            if wanted and wanted > distinct:
                raise ValueError(f"{name}={wanted} is more than the {distinct} distinct rows in the data.")
        limit = fixed or self.settings.max_components
        # Searching past a limit and then merging places components better than stopping at it.
        return 2 * limit + 4 if limit else distinct


def _check_room(settings: Settings, d: int) -> None:
    """Before the search, which would reach the limit only after minutes."""
    k = settings.size_for(1) or 1
    if settings.covariance_type == "full" and k * d**2 > MAX_DENSE_VALUES:
        raise ValueError(
            f"{k} covariance matrices of {d} columns are over the 2 GB limit. "
            "Use covariance_type='auto' or 'low_rank', fewer columns, or fewer components."
        )


def _rank(found: Found) -> tuple[int, float]:
    """A fit that calls a group of rows outliers comes last. That costs it little, but leaves new ones no density."""
    problem = found.search.problem
    lost = (float(problem.rows.weights.sum()) - found.fit.moments.counts.sum()) / problem.inflation
    return round(lost) * (lost > max(LEAST_ROWS + 0.5, _FEW_OUTLIERS * problem.evidence)), found.fit.score
