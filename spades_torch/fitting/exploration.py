"""Choose between the searches: EM over the plain structures, a blend, or a subspace."""

from collections.abc import Callable

from ..blending.search import BlendedSearch, is_cheap
from ..columns.frame import Frame
from ..compiled.gaussian import WIDEST_DENSE
from ..data.arrays import has_gaps
from ..em.forms import MAX_DENSE_VALUES
from ..em.gaussians import Gaussians
from ..em.problem import LEAST_ROWS, Fit, Problem
from ..em.structures import BLENDED, LOW_RANK, STRUCTURES
from ..search.probes import Residuals
from ..search.search import Search
from .factors import Factors
from .preparation import Held
from .settings import Settings
from .state import Found

# With more rows than this for each parameter of a full component, a blend is full, and is not tried.
_PLENTY = 6
_FEW_COLUMNS = 4  # in so few, a covariance is cheap however few the rows
_FEW_OUTLIERS = 0.01  # of the rows
_LEAST_TOP = 16  # components; the pool goes this far before rows count as too few for it
# A blend decomposes a d × d matrix in each round, and with gaps one for each component. Wider data get a subspace.
WIDEST_BLEND, _WIDEST_WITH_GAPS = 2048, 512
_FEW_FACTORS = 48  # with fewer, and only noise beside them, a subspace is as good as a blend and far quicker


class Exploration:
    def __init__(self, held: Held, settings: Settings, pilot: bool, report: Callable[[str], None]) -> None:
        self.held, self.settings, self.pilot, self.report = held, settings, pilot, report

    def run(self, start: Gaussians | None) -> Found:
        """`start` is a mixture in the held rows' own frame."""
        named, frame = self.settings.covariance_type, self.held.frame
        _check_room(self.settings, frame.dim)
        if named == LOW_RANK and frame.dim < 2:
            raise ValueError("covariance_type='low_rank' needs at least two columns that vary.")
        if named == LOW_RANK:
            return self._factors().find(least=1) or self._plain(frame, start)
        if named == BLENDED:
            return self._blended(self.held.problem(frame, self.settings))
        return self._automatic(frame, start) if named == "auto" else self._plain(frame, start)

    def _automatic(self, frame: Frame, start: Gaussians | None) -> Found:
        if frame.dim > (_WIDEST_WITH_GAPS if has_gaps(self.held.rows) else WIDEST_BLEND):
            found = (factors := self._factors()).find()
            if found and (self._is_spiky() or factors.beat_the_columns(found)):
                return found
            return self._plain(frame, start)
        if self.held.sparse:  # where variances of a component's own would win by spikes on the zeros
            return self._blended(self.held.problem(frame, self.settings))
        return self._contest(frame, start)

    def _is_spiky(self) -> bool:
        """Whether variances of a component's own could win by spikes on zeros or piles, which a subspace ignores."""
        return self.held.sparse or bool(self.held.frame.censoring.piles)

    def _few_factors(self) -> Found | None:
        if self.held.frame.dim <= WIDEST_DENSE or self._is_spiky():
            return None
        found = (factors := self._factors()).find(most=_FEW_FACTORS)
        if not (found and factors.leave_only_noise(found) and factors.beat_the_columns(found)):
            return None
        return None if factors.swallow_groups(found) else found

    def _factors(self) -> Factors:
        self.report("looking for a subspace")
        return Factors(self.held, self.settings, self._plain)

    def _plain(self, frame: Frame, start: Gaussians | None = None) -> Found:
        search = self._search(self.held.problem(frame, self.settings))
        first = search.first_look(start, search.most)
        return self._finished(frame, search, search.improve(first))

    def _finished(self, frame: Frame, search: Search, fit: Fit) -> Found:
        """A pilot need only tell which rows are rare."""
        return Found(frame, search, fit if self.pilot else search.finish(fit))

    def _contest(self, frame: Frame, start: Gaussians | None) -> Found:
        """The plain structures and a blend. Each is searched only where it stands a chance."""
        problem = self.held.problem(frame, self.settings)
        search, affordable = self._search(problem), _affordable(problem)
        top = max(_LEAST_TOP, 2 * affordable)
        fit = search.first_look(start, top)
        if len(fit) > affordable and (len(fit) >= top or _misses_much(search, fit)):
            return self._few_factors() or self._blend_first(search, fit)

        fit = search.improve(fit)
        if len(fit) > affordable and (fit.structure.form.correlated or _misses_much(search, fit, correlations=True)):
            return self._blend_second(search, fit)
        found = self._finished(frame, search, fit)
        if problem.dim > _FEW_COLUMNS and (grown := search.with_unaffordable(found.fit)):
            return min(found, self._blended_from(search, grown), key=_rank)
        return found

    def _blend_first(self, search: Search, fit: Fit) -> Found:
        """The plain structures then get the blend's components, and go on only if they are ahead with them."""
        blended = self._blended(search.problem)
        if len(blended.fit) < len(fit):  # its shared matrix may have swallowed groups that EM has seen
            blended = min(blended, self._blended_from(search, fit.mixture), key=_rank)
        fit = min(fit, search.problem.quick_after(blended.fit, 1))
        if blended.fit < fit or _gives_up(search.problem, fit):
            return blended
        search.problem.count_as_searched()
        return min(self._finished(self.held.frame, search, search.improve(fit)), blended, key=_rank)

    def _blend_second(self, search: Search, fit: Fit) -> Found:
        """From EM's components. If the blend sees others, or if that costs next to nothing, both search to the end."""
        blended = self._blended_from(search, fit.mixture)
        if len(blended.fit) != len(fit) or is_cheap(search.problem):
            blended = min(blended, self._blended(search.problem), key=_rank)
        elif blended.fit < fit:
            return blended
        return min(self._finished(self.held.frame, search, fit), blended, key=_rank)

    def _blended(self, problem: Problem) -> Found:
        blend = self._blend(problem)
        return Found(self.held.frame, blend, blend.run(self.settings.spades))

    def _blended_from(self, search: Search, mixture: Gaussians) -> Found:
        blend = self._blend(search.problem)
        blend.path = search.path
        return Found(self.held.frame, blend, blend.run_from(mixture))

    def _search(self, problem: Problem) -> Search:
        return Search(problem, self._limit(problem), self.settings.seed, self.report, self.settings.spades)

    def _blend(self, problem: Problem) -> BlendedSearch:
        return BlendedSearch(problem, self._limit(problem), self.settings.seed, self.report)

    def _limit(self, problem: Problem) -> int:
        fixed, distinct = self.settings.n_components, len(problem.rows)
        for name, wanted in (("n_components", fixed), ("n_clusters", self.settings.n_clusters)):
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


def _rank(found: Found) -> tuple[bool, float]:
    return _gives_up(found.search.problem, found.fit), found.fit.score


def _gives_up(problem: Problem, fit: Fit) -> bool:
    """Whether the fit calls a group of rows outliers. That costs it little, but leaves new ones without a density."""
    lost = float(problem.rows.weights.sum()) - fit.moments.counts.sum()
    return lost / problem.inflation > max(LEAST_ROWS + 0.5, _FEW_OUTLIERS * problem.evidence)


def _affordable(problem: Problem) -> int:
    """The most components for which the plain structures have plenty of rows."""
    if problem.dim <= _FEW_COLUMNS:
        return len(problem.rows)
    full = STRUCTURES["full"]
    return int(problem.criterion.n / _PLENTY / full.own_parameters(problem.dim)) if full in problem.structures else 0


def _misses_much(search: Search, fit: Fit, correlations: bool = False) -> bool:
    """Whether the rows hold small or wide groups that the fit lacks, or correlations where it can have none."""
    rows, structures = search.problem.rows, search.problem.structures
    correlations |= not any(structure.form.correlated for structure in structures)
    # In the finest mixture, no two clusters share a component and pose as a correlation.
    if correlations and Residuals(rows, max(fit, *search.levels, key=len).mixture).correlated(search.rng):
        return True
    return _gives_up(search.problem, fit) or Residuals(rows, fit.mixture).clumped()
