"""A young fit's cells, its searches, and the groups that it tells by when their rows came."""

import itertools
import json

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.spatial.distance import cdist

from experiments import messy
from experiments.mixtures import Shape, case
from experiments.yardstick import trimmed_mean
from spades_torch import SpadesMixture, load
from spades_torch.em.rows import Rows
from spades_torch.neighbours.crowds import crowds
from spades_torch.notices import ClusterWarning
from spades_torch.updating.young import arrivals, cells

pytestmark = pytest.mark.filterwarnings("ignore::spades_torch.notices.FitWarning")
CENTRES = np.array([[0.0, 0], [9, 0], [0, 9]])


@pytest.fixture
def rows():
    r = np.random.default_rng(0)
    return lambda n, groups=(0, 1, 2): CENTRES[np.resize(groups, n)] + r.normal(size=(n, 2))


@pytest.mark.parametrize("seed", range(3))
def test_crowds_are_those_of_a_naive_search(seed):
    points = np.random.default_rng(seed).lognormal(size=(43, 3))
    distances, expected = cdist(points, points), set()
    for _ in range(8):
        members = distances[np.sort(distances)[:, 4].argmin()].argsort()[:5]
        distances[members] = distances[:, members] = np.inf
        expected.add(frozenset(members))
    assert set(map(frozenset, crowds(points, 5))) == expected


def test_equal_points_form_crowds_too():
    found = crowds(np.ones((4103, 2)), 5)
    assert len(np.unique(found)) == found.size > 4090


@pytest.mark.parametrize(("d", "n", "most"), [(3, 2100, 150), (40, 600, 200)])
def test_cells_and_their_stand_ins_have_the_sums_of_the_rows(d, n, most):
    r, widths = np.random.default_rng(0), np.geomspace(1e-3, 1e3, d)
    X, weights = r.lognormal(size=(n, d)) * widths, r.uniform(0.5, 2, n)
    model, found, parts = SpadesMixture(1).fit(X)._model, cells.no_cells(d), np.split(np.arange(n), [300, 301, 310])
    for part in parts:
        found = cells.with_rows(found, Rows.of(torch.tensor(X[part]), torch.tensor(weights[part])))
        found = cells.in_a_new_spell(cells.gathered(found, model), 1)
    made_up, by_spell = cells.stand_ins(found, r)
    assert len(made_up) == n and found.sizes.min() >= 3 and len(found.sizes) <= most
    assert not np.isin(made_up, X).any()
    np.testing.assert_allclose(by_spell.sum(0), [0, *(weights[part].sum() for part in parts), 0])
    masses = by_spell.sum(1)
    np.testing.assert_allclose(masses @ made_up, weights @ X)
    np.testing.assert_allclose(np.cov(made_up.T, aweights=masses, ddof=0), np.cov(X.T, aweights=weights, ddof=0))


def test_the_evidence_for_a_rise_is_a_binomial_likelihood_ratio():
    part, whole = np.array([1.0, 2, 30]), np.array([100.0, 150, 200])
    expected = stats.binom.logpmf(3, 33, 3 / 33) - stats.binom.logpmf(3, 33, 250 / (250 + 2 * 200))
    assert arrivals.rises(part, whole)[1] == pytest.approx(expected)
    assert not arrivals.rises(whole * [1, 1, 3.9] / 10, whole).any()


def test_a_late_group_takes_only_rows_that_came_with_it_and_gives_others_back():
    free = SpadesMixture.from_components([1, 1, 1], CENTRES, np.ones(3), n_samples=900)._model.tree
    table = np.zeros((3, 3, 3))  # by component, present cluster and spell; cluster 2 came in the last spell
    table[0, 0, 1:], table[0, 2, 1:] = (200, 200), (20, 20)
    table[1, 1, 1:], table[1, 2, 1:] = (200, 200), (0, 20)
    table[2, 0, 1:], table[2, 1, 1:], table[2, 2, 1:] = (15, 15), (0, 40), (0, 300)
    claims = arrivals.claims_of(free, table, np.array([0, 2]), None)
    assert claims.late.tolist() == [-1, -1, 2]
    assert claims.held.tolist() == [[400, 0, 0], [0, 400, 20], [30, 0, 0]]


def test_a_first_batch_of_a_few_rows_does_not_make_the_next_look_new():
    for seed in range(6, 10):
        X = np.random.default_rng(seed).standard_t(5, size=(100, 10))
        assert SpadesMixture().partial_fit(X[:8]).partial_fit(X[8:]).n_clusters_ == 1


def test_a_young_fit_drops_components_that_more_rows_do_not_bear():
    X = np.random.default_rng(0).normal(size=(800, 3))
    fit = SpadesMixture(5).partial_fit(X[:100]).set_params(n_components=None)
    assert fit.n_clusters_ == 1 and fit.partial_fit(X[100:]).n_components_ == 1


def test_an_update_counts_about_as_many_parameters_as_the_fit_of_overlapping_components():
    r = np.random.default_rng(0)
    y, axes = r.integers(4, size=3000), 0.6 * r.normal(size=(4, 2, 12))
    X = 0.35 * r.normal(size=(4, 12))[y] + (r.normal(size=(3000, 1, 2)) @ axes[y])[:, 0] + r.normal(size=(3000, 12))
    fit = SpadesMixture(4, covariance_type="blended").fit(X[:2900])
    before = fit._model.n_parameters
    assert fit.partial_fit(X[2900:])._model.n_parameters == pytest.approx(before, rel=0.5)


def test_a_young_fit_with_a_constant_and_a_coarse_column_scores_as_one_fit_does():
    r = np.random.default_rng(2)
    X, fit = np.c_[r.normal(size=(900, 2)), np.full(900, 3.0), r.integers(0, 3, 900)], SpadesMixture()
    for batch in np.split(X[:600], 4):
        fit.partial_fit(batch)
    assert fit.score(X[600:]) > SpadesMixture().fit(X[:600]).score(X[600:]) - 0.01 * X.shape[1]


@pytest.mark.parametrize("d", [30, 140])
def test_a_wide_fit_that_began_on_few_rows_catches_up(d, tmp_path):
    r = np.random.default_rng(0)
    y, axes = r.integers(6, size=1100), r.normal(size=(6, 4, d))
    X = 0.8 * r.normal(size=(6, d))[y] + (r.normal(size=(1100, 1, 4)) @ axes[y])[:, 0] + r.normal(size=(1100, d))
    fit, (seen, fresh) = SpadesMixture(), np.split(X, [600])
    for batch in np.split(seen, [40, 200]):
        fit.partial_fit(batch).save(tmp_path / "m.json")
        fit = load(tmp_path / "m.json")
        assert not np.isin(fit._model.memory.cells.means, X).any()
    assert fit.score(fresh) > SpadesMixture().fit(seen).score(fresh) - 0.06 * d
    assert 0.02 < (fit.typicality(fresh) < 0.05).mean() < 0.09


@pytest.mark.parametrize("begin, quiet", [("partial_fit", 300), ("fit", 200)])
def test_a_group_that_comes_where_rows_are_expected_is_new(begin, quiet):
    """It is tight, and lies in the shell that holds most of an old group's rows."""
    r, centres, widths = np.random.default_rng(0), np.eye(3, 20) * [[0], [9], [3.6]], np.array([1, 1, 0.6])

    def batch(groups, n):
        y = np.resize(groups, n)
        return centres[y] + widths[y, None] * r.normal(size=(n, 20))

    fit = getattr(SpadesMixture(), begin)(first := batch([0, 1], 300)).partial_fit(batch([0, 1], quiet))
    labels = fit.predict_cluster(first)
    assert fit.n_clusters_ == 2 and np.median(fit.typicality(batch([2], 100))) > 0.3
    fit.partial_fit(batch([0, 1, 0, 1, 2], 300))
    assert fit.n_clusters_ == 3 and (fit.predict_cluster(batch([2], 100)) == 2).mean() > 0.9
    assert (fit.predict_cluster(first) == labels).mean() > 0.97


def test_a_cluster_that_swells_or_drifts_keeps_its_number():
    r, centres = np.random.default_rng(0), 7 * np.eye(3, 20)
    swelling, drifting = SpadesMixture(), SpadesMixture()
    for turn in range(7):
        y = r.choice(3, 300, p=[0.8, 0.1, 0.1] if turn > 2 else [0.1, 0.45, 0.45])
        swelling.partial_fit(centres[y] + r.normal(size=(300, 20)))
        y = r.integers(3, size=(300, 1))
        drifting.partial_fit(centres[y[:, 0]] + r.normal(size=(300, 20)) - (y == 0) * turn / 20**0.5, decay=0.6)
    assert swelling.n_clusters_ == drifting.n_clusters_ == 3


def test_a_rare_cluster_is_not_smeared_and_a_faded_one_keeps_its_place(rows):
    fit, centres = SpadesMixture(), np.array([[0, 0], [50, 0]])
    for count in (4, 2, 2, 2):
        fit.partial_fit(np.r_[rows(200, [0]), rows(count, [0]) + centres[1]])
    np.testing.assert_allclose(fit.means_, centres, atol=1)
    for _ in range(3):
        fit.partial_fit(rows(200, [0]), decay=0.001)
    np.testing.assert_allclose(fit.means_, centres, atol=1)


def test_the_floor_falls_for_smooth_columns_and_stays_for_a_grid(rows):
    X = rows(1000, [0]) * [1, 2]
    X[:, 1] = X[:, 1].round()
    fit = SpadesMixture().partial_fit(X[:20])
    for batch in np.split(X[20:], 4):
        fit.partial_fit(batch)
    ratios = fit._model.memory.floor / SpadesMixture().fit(X)._model.memory.floor
    assert ratios.min() > 0.2 and ratios.max() < 5


def test_the_first_call_is_a_fit_also_of_rows_that_can_be_read_only_once(rows):
    X = rows(300)
    for given in (X, itertools.chain(np.split(X, 3))):
        fit = SpadesMixture().partial_fit(given)
        np.testing.assert_allclose(fit.means_, SpadesMixture().fit(X).means_)
        assert fit.partial_fit(rows(600)).n_clusters_ == 3


def test_a_young_fit_keeps_a_named_structure_and_makes_up_no_evidence():
    X = messy.case("curved", 3, 3, 1000, 1).X
    fit = SpadesMixture(covariance_type="diag").fit(X[:100])
    assert fit.n_components_ < fit.partial_fit(X[100:]).n_components_ and fit.covariance_type_ == "diag"
    counts = X[:, :1].round()
    assert SpadesMixture().fit(counts[:100]).partial_fit(counts[100:]).n_components_ < 6


def test_a_young_fit_grows_finer_and_keeps_its_clusters(tmp_path):
    X, fresh = np.split(messy.case("curved", 2, 3, 5000, 3).X, [2000])
    fit = SpadesMixture().fit(first := X[:200])
    labels, k = fit.predict_cluster(first), fit.n_components_
    for batch in np.split(X[200:], 3):
        fit.partial_fit(batch).save(tmp_path / "m.json")
        fit = load(tmp_path / "m.json")
    assert fit.n_components_ > k and fit.n_clusters_ == 3 and (fit.predict_cluster(first) == labels).mean() > 0.97
    assert trimmed_mean(fit.score_samples(fresh)) > trimmed_mean(SpadesMixture().fit(X).score_samples(fresh)) - 2 * 0.02
    assert 0.03 < (fit.typicality(fresh) < 0.05).mean() < 0.07
    assert SpadesMixture(max_components=k).fit(first).partial_fit(X[200:]).n_components_ <= k


def test_a_grown_fit_keeps_no_cells_and_broken_ones_are_named(rows, tmp_path):
    fit, path = SpadesMixture().fit(rows(300)), tmp_path / "m.json"
    fit.partial_fit(rows(300)).save(path)
    saved = json.loads(path.read_text())
    saved["memory"]["cells"]["means"] = saved["memory"]["cells"]["sizes"]
    path.write_text(json.dumps(saved))
    with pytest.raises(ValueError, match="'cells' are not valid"):
        load(path)
    fit.partial_fit(rows(10_000)).save(path)
    assert "cells" not in json.loads(path.read_text())["memory"]


def test_a_cluster_that_proves_to_be_two_stays_whole_with_a_warning(rows):
    fit = SpadesMixture(n_components=1).fit(rows(30, [0, 1])).set_params(n_components=None)
    with pytest.warns(ClusterWarning, match="Cluster 0 now looks like several") as caught:
        for _ in range(4):
            fit.partial_fit(rows(300, [0, 1]))
    assert fit.n_clusters_ == 1 and sum(w.category is ClusterWarning for w in caught) == 1
    for count in (2, None):
        assert np.ptp(fit.with_clusters(count).predict_cluster(CENTRES[:2])) == 1


def test_a_fit_that_is_grouped_afresh_has_the_clusters_of_one_fit_and_goes_on(rows, tmp_path):
    far, groups = np.array([30.0, 30]), [[0, 1], [0, 1], [0, 1, 2], [0, 1, 2]]
    fit = SpadesMixture(n_components=1).partial_fit(rows(30, [0, 1])).set_params(n_components=None)
    for present in groups:
        fit.partial_fit(np.r_[rows(300, present), rows(3, [0]) - far])
    fit.set_params(min_cluster_size=50).with_clusters(None).save(tmp_path / "m.json")
    afresh = load(tmp_path / "m.json")
    labels = afresh.predict_cluster(CENTRES)
    assert sorted(labels) == [0, 1, 2] and afresh.n_clusters_ == 3 and np.ptp(fit.predict_cluster(CENTRES[:2])) == 0
    np.testing.assert_allclose(afresh.score_samples(CENTRES), fit.score_samples(CENTRES))
    afresh.partial_fit(np.r_[rows(600), rows(200, [0]) + far])
    assert afresh.predict_cluster([*CENTRES, far]).tolist() == [*labels, 3]


def test_typicality_is_calibrated_after_batches_of_a_few_rows():
    X, fit = case(Shape(30, 4, 3000, 6, "tilted"), 3).X, SpadesMixture()
    for batch in np.split(X[:200], 10):
        fit.partial_fit(batch)
    assert 0.02 < (fit.typicality(X[200:]) < 0.05).mean() < 0.09
