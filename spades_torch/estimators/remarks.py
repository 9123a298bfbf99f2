"""What a user should know about a fit, in words."""

from collections.abc import Iterator

import torch
from sklearn.exceptions import ConvergenceWarning

from ..columns.bends import Bend
from ..columns.piles import Pile
from ..data.frames import column_label
from ..evidence.counting import Evidence
from ..fitting.settings import Settings
from ..fitting.state import Findings
from ..mixture.model import Model
from ..notices import (
    ClusterWarning,
    EvidenceWarning,
    FitWarning,
    LimitWarning,
    OutlierWarning,
    PileWarning,
    WarpWarning,
)

_MOST_PILES = 8  # that are named; `mixture.json` lists all


def remarks(
    model: Model, found: Findings, settings: Settings, names: list[str] | None
) -> Iterator[tuple[str, type[Warning]]]:
    if found.capped:
        yield (
            f"The data support more than max_components={settings.max_components} components: raise the limit.",
            LimitWarning,
        )
    if settings.cluster_bounds[0] > model.tree.n_clusters:
        yield (
            f"n_clusters={settings.n_clusters} needs as many components, but only {len(model.mixture)} are allowed.",
            LimitWarning,
        )
    yield from remarks_on_the_rows(model, found.evidence, names)
    if found.skewed is not None:
        yield _skewed(model, column_label(found.skewed, names)), WarpWarning
    if piles := model.piles or found.uncensored:
        yield _piles(model, piles, names), PileWarning
    if not model.converged:
        yield "EM stopped before it converged; the parameters are approximate.", ConvergenceWarning


def remarks_on_the_rows(
    model: Model, evidence: Evidence, names: list[str] | None
) -> Iterator[tuple[str, type[Warning]]]:
    for remark in evidence.remarks():
        yield remark, EvidenceWarning
    if model.n_outliers:
        yield _outliers(model), OutlierWarning
    if model.fills:
        yield _fills(model, names), FitWarning


def remarks_on_an_update(before: Model, after: Model, names: list[str] | None) -> Iterator[tuple[str, type[Warning]]]:
    known = {(pile.column, pile.side) for pile in before.piles}
    if changes := [
        event.in_words for event in after.lineage.events[len(before.lineage.events) :] if event.event != "born"
    ]:
        yield f"Some earlier rows have another label now: {'; '.join(changes)}.", ClusterWarning
    if piles := [pile for pile in after.piles if (pile.column, pile.side) not in known]:
        yield _piles(after, piles, names), PileWarning
    if {fill.value for fill in after.fills} - {fill.value for fill in before.fills}:
        yield _fills(after, names), FitWarning


def _skewed(model: Model, column: str) -> str:
    return (
        f"The clusters take {len(model.mixture)} components, and are skewed in {column}. "
        'With warp="auto" they may take fewer, and part more cleanly.'
    )


def _piles(model: Model, piles: list[Pile], names: list[str] | None) -> str:
    listed = [_pile(pile, model.warp.bends.get(pile.column), names) for pile in piles[:_MOST_PILES]]
    more = f"; and {len(piles) - _MOST_PILES} more" if len(piles) > _MOST_PILES else ""
    if not model.piles:
        return (
            f"Piles: {'; '.join(listed)}{more}. A low_rank fit takes them for ordinary values, not for censored ones."
        )
    return f"Piles: {'; '.join(listed)}{more}. These values count as censored, so components may reach past the limits."


def _pile(pile: Pile, bend: Bend | None, names: list[str] | None) -> str:
    limit = _unwarped(pile.limit, bend)
    end = "upper" if pile.side > 0 else "lower"
    return f"{pile.share:.1%} of {column_label(pile.column, names)} at its {end} limit {limit:.6g}"


def _outliers(model: Model) -> str:
    rows = "1 row lies" if model.n_outliers == 1 else f"{model.n_outliers} rows lie"
    return (
        f"Outliers: {rows} far from every component and did not shape the fit. Such rows dominate score and bic; "
        "to leave them out, use X[~fit.is_outlier(X)]."
    )


def _fills(model: Model, names: list[str] | None) -> str:
    values = dict.fromkeys(f"{_unwarped(value, model.warp.bends.get(j)):.6g}" for j, value in model.fills)
    return (
        f"Fill values: {', '.join(values)}, as in {column_label(model.fills[0].column, names)}. They lie far from all "
        "others, in rows of every kind, and so count as missing."
    )


def _unwarped(value: float, bend: Bend | None) -> float:
    return float(bend.inverse(torch.tensor(value, dtype=torch.float64, device="cpu"))) if bend else value
