"""All that one run of the command found."""

from dataclasses import dataclass, field

import pandas as pd
import torch

from ..data.batches import Batches
from ..estimators.mixture import SpadesMixture, model_of
from ..tables.table import Table


@dataclass(frozen=True)
class Outcome:
    fit: SpadesMixture
    table: Table
    verdicts: pd.DataFrame  # the columns of labels.csv, for the used rows
    saved: bool  # whether the mixture was loaded instead of fitted
    notes: list[str] = field(default_factory=list)


def judge(fit: SpadesMixture, table: Table) -> pd.DataFrame:
    """Score the used rows, once for all that the command says of them."""
    model = model_of(fit)
    parts = [model.verdicts(rows) for rows, _ in Batches(table.values)]
    columns = {name: torch.cat(part).numpy() for name, part in zip(parts[0]._fields, zip(*parts))}
    return pd.DataFrame(columns, copy=False)
