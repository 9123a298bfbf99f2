"""What the rule for clusters meets on a labelled set, and how good each of its answers would be."""

import warnings
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import numpy as np
from numpy import ndarray
from scipy.special import expit

from spades_torch import SpadesMixture
from spades_torch.clusters.features.cloud import Cloud
from spades_torch.clusters.features.groups import Features, LinkedGroups
from spades_torch.clusters.grouping import Observed, landscape, linked_tree, observed
from spades_torch.clusters.linkage import joins
from spades_torch.clusters.tree import Tree
from spades_torch.fitting import conclusion, judging, plan

from .labelled import crossed, table_agreement
from .mixtures import Case

_SHARPNESS = 10  # turns the cosine between two groups' labels into the chance that they are different

Rule = Callable[[Features], ndarray]  # to log-odds


class Example(NamedTuple):
    family: str
    name: str
    tables: list[ndarray]  # for each reference: the rows of each component in each group, (K, groups)
    observed: Observed

    @classmethod
    def of(cls, family: str, data: Case) -> "Example | None":
        """None if a fit has only one component."""
        with (
            mock.patch.object(judging, "linked_tree", wraps=linked_tree) as asked,
            mock.patch.object(plan, "to_model", wraps=conclusion.to_model) as concluded,
            warnings.catch_warnings(action="ignore"),
        ):
            fit = SpadesMixture().fit(data.X)
        if fit.n_components_ == 1:
            return None
        mixture, counts, rows, grid, rng = asked.call_args.args
        components = conclusion.order_of(*concluded.call_args.args)[fit.predict(data.X)]
        seen = observed(Cloud.of(rows, mixture, grid, rng), counts, landscape(mixture, counts))
        return cls(family, data.name, crossed(data, components, len(mixture)), seen)

    @property
    def k(self) -> int:
        return self.tables[0].shape[1]

    def agreement(self, clusters: ndarray) -> float:
        """If the components, (K,), belonged to these clusters."""
        membership = np.eye(clusters.max() + 1)[clusters].T
        return max(table_agreement(self.name, membership @ table) for table in self.tables)

    def truth(self, groups: ndarray, pairs: ndarray) -> tuple[ndarray, ndarray]:
        """The chance that each pair of the components' groups is different, and the rows of its smaller side."""
        table = np.zeros_like(self.tables[0])
        np.add.at(table, groups, self.tables[0])
        first, second = table[pairs.T]
        cosines = (first * second).sum(1) / np.maximum(np.sqrt((first**2).sum(1) * (second**2).sum(1)), 1e-9)
        return expit(_SHARPNESS * (0.5 - cosines)), table.sum(1)[pairs].min(1)


class Path(NamedTuple):
    """The P pairs that a rule was asked about, on its way from K clusters to one."""

    example: Example
    tree: Tree
    features: Features  # each (P,)
    different: ndarray  # (P,)
    rows: ndarray  # (P,)
    joined: ndarray  # (K − 1,): the pairs that it joined, in order
    scores: ndarray  # (K,): the agreement after no join, one join, and so on

    @classmethod
    def of(cls, example: Example, rule: Rule) -> "Path":
        groups, asked = LinkedGroups(*example.observed), []

        def noting(pairs: ndarray) -> ndarray:
            features, (different, rows) = groups.features(pairs), example.truth(groups.of_component, pairs)
            asked.append((features, pairs, different, rows))
            return rule(features)

        tree = Tree.of(joins(groups, noting))
        features = {name: np.concatenate([step[0][name] for step in asked]) for name in asked[0][0]}
        pairs, different, rows = (np.concatenate([step[part] for step in asked]) for part in (1, 2, 3))

        latest = {tuple(sorted(pair)): place for place, pair in enumerate(pairs.tolist())}
        clusters = np.arange(len(tree.joins) + 1)
        joined, scores = [], [example.agreement(clusters)]
        for join in tree.joins:
            kept, gone = sorted(clusters[[join.first, join.second]].tolist())
            clusters[clusters == gone] = kept
            joined.append(latest[kept, gone])
            scores.append(example.agreement(clusters))
        return cls(example, tree, features, different, rows, np.array(joined), np.array(scores))
