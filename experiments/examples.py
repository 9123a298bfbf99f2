"""What the rule for clusters meets on a labelled set, and how good each of its answers would be."""

import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np
from numpy import ndarray

from spades_torch import SpadesMixture
from spades_torch.clusters.features.cloud import Cloud
from spades_torch.clusters.features.groups import Groups, Steps
from spades_torch.clusters.grouping import landscape, linked_tree, observed
from spades_torch.compiled import jit
from spades_torch.fitting import conclusion, judging, plan

from .labelled import crossed, table_agreement
from .mixtures import Case

_ALIKE = 0.5  # the cosine between two groups' counts of reference labels, above which they are one


class Example(NamedTuple):
    family: str
    name: str
    tables: list[ndarray]  # for each reference: the rows of each component in each group, (K, groups)
    groups: Groups
    generated: bool

    @classmethod
    def of(cls, family: str, data: Case, generated: bool) -> "Example | None":
        """None if a fit has only one component."""
        with (
            mock.patch.object(judging, "linked_tree", wraps=linked_tree) as asked,
            mock.patch.object(plan, "to_model", wraps=conclusion.to_model) as concluded,
            warnings.catch_warnings(action="ignore"),
        ):
            fit = SpadesMixture().fit(data.X)
        if fit.n_components_ == 1:
            return None
        mixture, counts, rows, grid, _ = asked.call_args.args
        components = conclusion.order_of(*concluded.call_args.args)[fit.predict(data.X)]
        seen = observed(Cloud.of(rows, mixture, grid, np.random.default_rng(0)), counts, landscape(mixture, counts))
        return cls(family, data.name, crossed(data, components, len(mixture)), seen, generated)

    @property
    def k(self) -> int:
        return self.tables[0].shape[1]

    def agreement(self, steps: Steps, count: int) -> float:
        """Of the level with so many clusters."""
        joins = steps.groups[: len(steps.groups) + 1 - count]
        return max(table_agreement(self.name, _added_up(table, joins)) for table in self.tables)

    def different(self, steps: Steps) -> ndarray:
        """Whether the two sides of each join hold different reference groups, (K − 1,)."""
        table, found = self.tables[0].copy(), []
        for kept, gone in steps.groups:
            lengths = np.linalg.norm(table[kept]) * np.linalg.norm(table[gone])
            found.append(table[kept] @ table[gone] < _ALIKE * lengths)
            table[kept] += table[gone]
        return np.array(found)


@jit.kernel
def _added_up(table: ndarray, joins: ndarray) -> ndarray:
    table = table.copy()
    for kept, gone in joins:
        table[kept] += table[gone]
        table[gone] = 0
    return table
