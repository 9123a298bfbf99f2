"""The passes of a mixture fit.

Data with few enough distinct rows take one pass and are searched whole. Larger data take
  1. a uniform sample, on which a pilot mixture is fitted;
  2. a sample that favours what the pilot finds rare, on which the search runs;
  3. EM steps over all rows, one a pass.
"""

from collections.abc import Callable
from dataclasses import replace

from ..clusters.labelling import STUDENT
from ..columns.warp import NO_WARP, Warp
from ..compiled.blas import one_blas_thread
from ..compiled.gaussian import WIDEST_DENSE
from ..data.passes import Pass, Plan, State
from ..data.sampling import Sample, repeats
from ..em.criterion import Criterion
from ..em.forms import DENSE
from ..em.gaussians import Gaussians
from ..em.structures import BLENDED
from ..mixture.model import Model
from ..mixture.old_formats import upgraded_state
from .censoring import guide_for, spoils_the_density
from .conclusion import to_model
from .exploration import Exploration
from .judging import reference_of, tree_of
from .preparation import Held
from .settings import Settings
from .state import Findings, Found, Guide, Stage
from .sweeps import Draw, Expectation, Survey, importance
from .warping import choose_warp, skewed_column

_MOST_PASSES = 100
_PASS_TOLERANCE = 1e-4  # nats a row, a tenth of scikit-learn's; for a blend, whose passes are dear, for each column
_GUIDED_TOLERANCE = 1e-3  # where censored values follow the fit, so that the likelihood may also fall
_ROWS_PER_COMPONENT = 400  # the second sample grows to this, up to four times the first
_ROWS_PER_TILE = 1200  # tiles multiply with the rows, and the density gains from each


class MixturePlan(Plan):
    """`deliver` gets the model, and the findings that it was made of."""

    def __init__(
        self,
        settings: Settings,
        names: list[str] | None,
        deliver: Callable[[Model, Findings], None],
        report: Callable[[str], None],
    ) -> None:
        super().__init__()
        self.settings, self.names, self.deliver, self.report = settings, names, deliver, report
        self.takes_gaps = settings.missing != "raise"
        self.stage = Stage.START
        self.findings: Findings | None = None
        self.guide: Guide | None = None
        self.on_sample: Callable[[Sample], None] = lambda _: None  # gets each sample that was searched

    @property
    def done(self) -> bool:
        return self.stage is Stage.DONE

    @property
    def has_result(self) -> bool:
        return self.findings is not None

    def next_pass(self) -> Pass:
        found, guide, least = self.findings, self.guide, self.settings.sample_size
        if found is None:
            self.report("reading the rows")
            return Survey(least, self.settings.seed)
        if guide is None:
            self.report(f"EM pass {found.passes + 1} over all rows")
            return Expectation(found.warp, found.frame, found.mixture, found.structure.form)
        self.report("sampling rare regions")
        each = _ROWS_PER_TILE if guide.tiled else _ROWS_PER_COMPONENT
        wanted = max(least, min(self.tally.rows // 10, 2 * least), each * len(guide.mixture))
        weight_of = repeats(guide.buckets, self.tally.weight / self.tally.rows)
        favour = importance(found.warp, found.frame, guide.mixture, guide.rare_below, weight_of)
        # The seed stays the same, because the buckets are those of its hashes.
        return Draw(min(wanted, 4 * least), least, self.settings.seed, favour)

    def _advance(self, finished: Pass) -> None:
        with one_blas_thread():
            if isinstance(finished, Expectation):
                self._step(finished)
            else:
                assert isinstance(finished, Draw)
                self._search(finished)
                self.on_sample(finished)
            if self.done:
                assert self.findings
                self.findings.conceal(self.tally.rows)

    def _search(self, sample: Draw) -> None:
        held = Held.of(sample, self.settings, self._warp(sample))
        pilot = self.stage is Stage.START and not sample.complete
        start = held.frame.carry(self.guide.mixture, self.findings.frame) if self.guide and self.findings else None
        found, self.findings = self._searched(held, start, pilot)
        self.findings.converged &= sample.complete

        if sample.complete:
            self.stage, self.guide = Stage.DONE, None
        elif pilot:
            self.stage, self.guide = Stage.RESAMPLE, Guide.of(sample, found)
        else:
            self.stage, self.guide = Stage.EM, None

    def _searched(self, held: Held, start: Gaussians | None, pilot: bool) -> tuple[Found, Findings]:
        found, findings = self._explored(held, start, pilot)
        if not pilot and (guide := guide_for(found, findings.tree, self.settings)):
            held = replace(held, frame=held.frame.guided(guide))
            found, findings = self._explored(held, held.frame.place(guide), pilot)
        if not pilot and spoils_the_density(found, held):
            return self._searched(held.uncensored(self.settings), None, pilot)
        findings.warp = held.warp
        if not pilot:
            self._describe_the_rows(findings, found, held)
        return found, findings

    def _explored(self, held: Held, start: Gaussians | None, pilot: bool) -> tuple[Found, Findings]:
        free = Exploration(held, self.settings, pilot, self.report).run(start)
        size = self.settings.size_for(len(free.fit))
        found = free if size is None else free._replace(fit=free.search.resize(free.fit, size))
        findings = self._findings(found, held)
        findings.capped = not self.settings.n_components and len(found.fit) < len(free.fit)
        return found, findings

    def _describe_the_rows(self, findings: Findings, found: Found, held: Held) -> None:
        least = self.settings.least_share(held.evidence.n * held.evidence.copies)
        findings.reference = reference_of(found, held, findings.tree, self.settings, least)
        findings.skewed = skewed_column(held, findings) if self.settings.warp is None else None
        findings.limits = held.limits
        findings.uncensored = held.frame.censoring.piles if found.frame.subspace else []

    def _warp(self, sample: Sample) -> Warp:
        if self.findings:
            return self.findings.warp
        assert isinstance(sample, Survey)
        extremes = sample.extremes(self.names)
        if self.settings.warp is None:
            return NO_WARP
        self.report("choosing the warp")
        return choose_warp(sample, extremes, self.settings, self.names)

    def _findings(self, found: Found, held: Held) -> Findings:
        frame, search, fit, path = found
        problem, evidence, n = search.problem, held.evidence, held.evidence.n
        shift = frame.score_shift(problem.criterion) - 2 * n * held.log_jacobian
        self.report("grouping the components")
        least = self.settings.least_share(n * evidence.copies)
        tree = tree_of(fit, problem.rows, frame, self.settings, least, blur=0.0 if held.blur is None else held.blur)
        scored = [(k, name, score + shift) for k, name, score in problem.candidates if self.settings.admits(k)]
        return Findings(
            frame,
            evidence,
            fit.mixture,
            fit.structure,
            tree,
            STUDENT if len(frame.centre) <= WIDEST_DENSE else None,
            score=fit.score + shift,
            candidates=scored,
            path=path,
            log_likelihood=float(fit.moments.likelihoods[0]) / n - frame.log_volume + held.log_jacobian,
            outliers=max(0.0, n - float(fit.moments.counts.sum())),
            converged=fit.converged,
            capped=False,
        )

    def _step(self, sweep: Expectation) -> None:
        found = self.findings
        assert found
        n, criterion = found.evidence.n, Criterion(self.settings.criterion, found.evidence.n)
        moments = sweep.moments(n)
        log_likelihood = float(moments.likelihoods[0]) / n - found.frame.log_volume
        score = criterion.score(moments, found.structure) + found.frame.score_shift(criterion)
        # Scores from the sample are estimates: keep their differences, and anchor them at the exact one.
        found.candidates = [(k, name, old + score - found.score) for k, name, old in found.candidates]
        tolerance = _PASS_TOLERANCE * (found.frame.dim if found.structure.name == BLENDED else 1)
        gain, guided = log_likelihood - found.log_likelihood, found.frame.censoring.guide is not None
        found.converged = found.passes > 0 and (abs(gain) < _GUIDED_TOLERANCE if guided else gain < tolerance)
        found.score, found.log_likelihood = score, log_likelihood
        found.outliers = max(0.0, n - float(moments.counts.sum()))
        found.passes += 1
        if found.converged or found.passes >= _MOST_PASSES:
            self.stage = Stage.DONE
        else:
            found.mixture = found.structure.maximise(moments, found.frame.limits)
            if guided:
                found.frame = found.frame.guided(found.frame.restore(found.mixture, found.structure).in_form(DENSE))

    def metrics(self) -> dict[str, float]:
        found = self.findings
        assert found
        figures = {"log_likelihood": found.log_likelihood, self.settings.criterion: found.score}
        return {**super().metrics(), "n_components": float(len(found.mixture)), **figures}

    def conclude(self) -> None:
        assert self.findings
        found = replace(self.findings, converged=self.findings.converged and self.done)
        with one_blas_thread():
            if not self.done:
                found.conceal(self.tally.rows)
            self.deliver(to_model(found), found)

    def _export(self) -> State:
        findings = self.findings.export() if self.findings else {}
        guide = self.guide.export() if self.guide else {}
        return {"stage": self.stage.value, **findings, **guide}

    def _restore(self, saved: State) -> None:
        saved = upgraded_state(saved) if "mixture" in saved else saved
        self.stage = Stage(saved["stage"])
        self.findings = Findings.restore(saved) if "mixture" in saved else None
        self.guide = Guide.restore(saved) if saved.get("guide") else None


def fit_held(held: Held, settings: Settings, report: Callable[[str], None]) -> tuple[Model, bool]:
    """The fit of rows that are all there is, and whether `max_components` binds."""
    found = MixturePlan(settings, None, lambda *_: None, report)._searched(held, None, False)[1]
    found.conceal(len(held.rows) if held.inflation.max() <= 1 else found.evidence.n)
    return to_model(found), found.capped
