"""What a user should know about a fit, in words."""

from collections.abc import Iterator

from sklearn.exceptions import ConvergenceWarning

from ..data.arrays import column_label
from ..mixture.model import Model
from ..notices import EvidenceWarning, LimitWarning, OutlierWarning, PileWarning, WarpWarning
from .settings import Settings
from .state import Findings

_MOST_PILES = 8  # that are named; `mixture.json` lists all


def remarks(
    model: Model, found: Findings, settings: Settings, names: list[str] | None
) -> Iterator[tuple[str, type[Warning]]]:
    if found.capped:
        yield (
            f"The data support more than max_components={settings.max_components} components: raise the limit.",
            LimitWarning,
        )
    if (settings.n_clusters or 0) > model.tree.n_clusters:
        yield (
            f"n_clusters={settings.n_clusters} needs as many components, but only {len(model.mixture)} are allowed.",
            LimitWarning,
        )
    if model.copies > 1:
        yield _copies(model), EvidenceWarning
    if found.evidence.assumed:
        yield _assumed_size(model), EvidenceWarning
    if found.evidence.serial < 1:
        yield _serial(model, found.evidence.serial), EvidenceWarning
    if found.skewed is not None:
        yield _skewed(model, column_label(found.skewed, names)), WarpWarning
    if model.piles:
        yield _piles(model, names), PileWarning
    if model.n_outliers:
        yield _outliers(model), OutlierWarning
    if not model.converged:
        yield "EM stopped before it converged; the parameters are approximate.", ConvergenceWarning


def _copies(model: Model) -> str:
    return (
        f"Copied rows: a row typically stands {model.copies:.3g} times in the data. The copies add weight but not "
        f"evidence, so the fit assumes n = {model.n:,.0f}. If they are separate observations, set n_samples."
    )


def _assumed_size(model: Model) -> str:
    return (
        f"The weights are not whole numbers, so they are relative, and the fit assumes n = {model.n:,.0f}. "
        "If they stand for more observations, as the shares of a histogram do, set n_samples."
    )


def _serial(model: Model, worth: float) -> str:
    return (
        "Neighbouring rows are not independent, as in a time series, so slow drifts may pass for clusters. "
        f"To count the rows for what they are worth, set n_samples={max(2, round(model.n * worth))}."
    )


def _skewed(model: Model, column: str) -> str:
    return (
        f"The clusters take {len(model.mixture)} components, and are skewed in {column}. "
        'With warp="auto" they may take fewer, and part more cleanly.'
    )


def _piles(model: Model, names: list[str] | None) -> str:
    listed = [
        f"{pile.share:.1%} of {column_label(pile.column, names)} at its {'upper' if pile.side > 0 else 'lower'} "
        f"limit {pile.limit:.6g}"
        for pile in model.piles[:_MOST_PILES]
    ]
    more = f"; and {len(model.piles) - _MOST_PILES} more" if len(model.piles) > _MOST_PILES else ""
    return f"Piles: {'; '.join(listed)}{more}. These values count as censored, so components may reach past the limits."


def _outliers(model: Model) -> str:
    rows = "1 row lies" if model.n_outliers == 1 else f"{model.n_outliers} rows lie"
    return (
        f"Outliers: {rows} far from every component and did not shape the fit. Such rows dominate score and bic; "
        "to leave them out, use X[~fit.is_outlier(X)]."
    )
