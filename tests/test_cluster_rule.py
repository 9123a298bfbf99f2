"""The rule's probabilities, small groups, cuts in one column, and advice on rows that would mislead it."""

import itertools
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import norm
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score

from experiments import figures, labelled, messy, shapes
from experiments.mixtures import Case
from spades_torch import SpadesMixture, load
from spades_torch.clusters.features.groups import Groups
from spades_torch.clusters.features.joints import Joints
from spades_torch.clusters.features.neck import Shapes
from spades_torch.clusters.rule import COEFFICIENTS, tree_of
from spades_torch.clusters.tree import Join, Tree
from spades_torch.estimators.mixture import model_of
from spades_torch.notices import EvidenceWarning, WarpWarning

pytestmark = pytest.mark.filterwarnings("ignore::spades_torch.notices.FitWarning")


@pytest.fixture
def r():
    return np.random.default_rng(0)


def test_the_probability_of_a_split_rises_with_the_gap(r):
    noise, side = r.normal(size=(600, 2)), np.eye(2)[0] * (np.arange(600)[:, None] % 2)
    trees = [SpadesMixture(2, n_clusters=2).fit(noise + gap * side).cluster_tree_ for gap in (1.5, 3, 4, 8)]
    chances = [tree.iloc[0, -1] for tree in trees]
    assert trees[0].columns[-1] == "probability" and chances == sorted(chances)
    assert chances[0] < 0.3 and chances[2] > 0.7 and chances[3] > 0.98


@pytest.mark.parametrize("d", [3, 20])
def test_units_order_and_copies_leave_the_tree_alone(r, d):
    data = messy.case("skewed", d, 3, 900, 2)
    fit, order, units = SpadesMixture().fit(data.X), r.permutation(900), np.geomspace(1e-2, 1e3, d)
    for other, rows in [(data.X[order] * units + 7, data.X * units + 7), (data.X.repeat(3, 0), data.X)]:
        found = SpadesMixture().fit(other)
        assert adjusted_rand_score(fit.predict_cluster(data.X), found.predict_cluster(rows)) > 0.98
        np.testing.assert_allclose(found.cluster_tree_.probability, fit.cluster_tree_.probability, atol=0.1)


def test_groups_that_differ_in_shape_need_no_valley():
    cases = [data for seed in range(11, 17) for data in figures.crosses(seed)]
    assert np.mean([SpadesMixture().fit(data.X).n_clusters_ == data.k for data in cases]) >= 0.75


def test_a_handful_of_rows_far_away_are_a_cluster():
    assert all(SpadesMixture().fit(data.X).n_clusters_ == data.k for data in figures.specks(11))


@pytest.mark.parametrize("seed", range(5))
def test_the_joins_are_those_of_a_naive_search(seed):
    r, k = np.random.default_rng(seed), 9
    pairs, links = np.array(list(itertools.combinations(range(k), 2))), r.poisson(20, (k, k)) + 1.0
    peaks, saddles, counts, links = r.random(k) + 1, r.random(len(pairs)), r.uniform(20, 90, k), links + links.T
    zeros, forms = np.zeros(len(pairs)), shapes_of(counts, r.normal(size=(k, 1)), np.ones((k, 1, 1)))
    tree = tree_of(Groups(Joints(peaks, pairs, saddles, zeros, zeros), forms, links, links, 30), lambda joint: 0.5)

    def gap(a, b):
        saddle = max(s for (i, j), s in zip(pairs, saddles) if (i in a and j in b) or (i in b and j in a))
        depth, rows = min(peaks[a].max(), peaks[b].max()) - saddle, min(counts[a].sum(), counts[b].sum())
        by_chance = links[a].sum() * links[b].sum() / links.sum()
        return np.log1p(depth * rows**0.5 / 4) - np.log(links[a][:, b].sum() / by_chance + 0.01)

    groups = [[i] for i in range(k)]
    while len(groups) > 1:
        a, b = min(itertools.combinations(groups, 2), key=lambda pair: gap(*pair))
        groups = [a + b, *(group for group in groups if group not in (a, b))]
        labels = tree.cut(len(groups)).of_component
        assert all(len(set(labels[group])) == 1 for group in groups)


@pytest.mark.parametrize("d", [2, 8, 64])
def test_nearer_groups_join_first_however_clear_the_splits(r, d):
    s, corners = np.arange(1200) % 12, 8 * np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    families = 6 * r.normal(size=(3, d)) if d == 64 else 60 * np.eye(3, d)
    offsets = 2 * r.normal(size=(12, d)) if d == 64 else corners.repeat(3, 0) @ np.eye(2, d)
    X = families[s % 3] + offsets[s] + r.normal(size=(1200, d))
    fit = SpadesMixture().fit(X)
    assert fit.n_clusters_ == 12 and adjusted_rand_score(s % 3, fit.with_clusters(3).predict_cluster(X)) == 1


@pytest.mark.parametrize(("bounds", "count"), [((2, 9), 4), ((1, 3), 3), ((6, 8), 6), ([4, 4], 4)])
def test_bounds_on_the_number_of_clusters(r, bounds, count, tmp_path):
    X = r.normal(size=(800, 4)) + 9 * np.eye(4).repeat(200, 0)
    SpadesMixture(n_clusters=bounds).fit(X).save(tmp_path / "m.json")
    fit = load(tmp_path / "m.json")
    assert fit.n_clusters_ == len(set(fit.predict_cluster(X))) == count and tuple(fit.n_clusters) == tuple(bounds)
    assert fit.partial_fit(X + 0.1 * r.normal(size=X.shape)).n_clusters_ == count


@pytest.mark.parametrize("bounds", [(3, 2), (0, 2), (1, 2, 3), (1.5, 3), "23", ()])
def test_bad_bounds_are_named(B, bounds):
    with pytest.raises(ValueError, match="n_clusters"):
        SpadesMixture(n_clusters=bounds).fit(B)


def test_the_command_takes_bounds(command, r, tmp_path):
    np.savetxt(tmp_path / "x.csv", r.normal(size=(400, 4)) + 9 * np.eye(4).repeat(100, 0), delimiter=",")
    assert command("x.csv", "out=out", "model.n_clusters=[2,3]")[0] == 0
    assert load(tmp_path / "out/mixture.json").n_clusters_ == 3


def test_a_dense_group_inside_a_wide_one_is_a_cluster(r):
    X = np.r_[3 * r.standard_t(5, (5000, 2)), r.normal([-2, 1.5], 0.12, (250, 2))]
    assert SpadesMixture().fit(X).n_clusters_ == 2


def test_embeddings_of_uneven_lengths_are_grouped_by_direction(r):
    y = np.arange(1500) % 6
    X = (r.normal(size=(6, 64))[y] + r.normal(size=(1500, 64))) * r.lognormal(0, 1, (1500, 1))
    fit = SpadesMixture().fit(X)
    assert fit.n_clusters_ == 6 and adjusted_rand_score(y, fit.predict_cluster(X)) > 0.65


def test_the_halves_of_a_large_lattice_do_not_undo_its_groups(r):
    centres = 4.3 * np.array(list(itertools.product(range(4), repeat=3)))
    assert SpadesMixture().fit(r.normal(centres.repeat(100, 0))).n_clusters_ == 64


def shapes_of(counts, means, covariances):
    return Shapes(counts, means, covariances, np.linalg.slogdet(covariances)[1] / 2)


@pytest.mark.parametrize("d", [1, 2, 6])
def test_a_neck_is_the_dip_on_fishers_line_and_a_waist_that_less_the_bend(r, d):
    owners, roots, counts = np.array([4, 0, 4, 2, 0, 4]), r.normal(size=(6, d, 9)) / 3, r.uniform(50, 150, 6)
    means, covariances = r.normal(size=(6, d)) + 6 * (owners == 4)[:, None] / d**0.5, roots @ roots.transpose(0, 2, 1)
    known, sides = shapes_of(counts, means, covariances), [owners == 0, owners == 4]

    shares = [counts[side] / counts[side].sum() for side in sides]
    first, second = (share @ means[side] for share, side in zip(shares, sides))
    between = sum(np.cov(means[side].T, aweights=share, bias=True) for share, side in zip(shares, sides))
    pooled = (between + sum(np.tensordot(share, covariances[side], 1) for share, side in zip(shares, sides))) / 2
    line = np.linalg.solve(pooled, second - first)
    line /= line @ (second - first)
    widths = np.sqrt(covariances @ line @ line + (0.75 / 12) ** 2)
    heights = norm.pdf(np.linspace(0, 1, 13)[:, None], (means - first) @ line, widths) @ (counts * (owners != 2))
    dip = max(np.log(min(heights[:i].max(), heights[i + 1 :].max()) / heights[i]) for i in range(1, 12))
    own = np.mean([share @ (known.log_volumes[side] - np.log(share)) for share, side in zip(shares, sides)])
    expected = dip - max(np.linalg.slogdet(pooled)[1] / 2 - own, 0)
    assert expected > 0.3 and known.neck_and_waist(*sides) == pytest.approx((dip, expected))


def test_the_halves_of_a_ring_have_no_waist():
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    ring = shapes_of(np.full(24, 100.0), 10 * np.c_[np.cos(angles), np.sin(angles)], np.tile(np.eye(2), (24, 1, 1)))
    neck, waist = ring.neck_and_waist(np.arange(24) < 12, np.arange(24) >= 12)
    assert neck > 0.3 and waist == 0


def test_small_groups_that_each_stand_alone_stay_apart():
    cases = [data for data in shapes.handfuls(11) if data.X.shape[1] < 8]
    assert np.mean([SpadesMixture().fit(data.X).n_clusters_ == data.k for data in cases]) > 0.75


def test_few_rows_in_many_columns_keep_their_groups():
    X, y = load_digits(return_X_y=True)
    rows = PCA(20, random_state=0).fit_transform(X)[:150]
    assert adjusted_rand_score(y[:150], SpadesMixture().fit(rows).predict_cluster(rows)) > 0.6


@pytest.mark.parametrize("d", [5, 6])
def test_many_groups_that_touch_in_a_few_leading_axes_stay_apart(d):
    X, y = load_digits(return_X_y=True)
    rows = PCA(d, random_state=0).fit_transform(X)
    assert adjusted_rand_score(y, SpadesMixture().fit(rows).predict_cluster(rows)) > 0.45


def test_the_manual_has_the_formula_and_explains_every_feature():
    page = (Path(__file__).parent.parent / "docs/clusters.md").read_text()
    terms = [term for own in COEFFICIENTS.values() for term in own.items() if term[0] != "constant"]
    assert all(f"`{name}`" in page and f"{'+−'[value < 0]} {abs(value)} {name}" in page for name, value in terms)


def test_agreement_is_scikit_learns_index(r):
    reference, found = r.integers(-1, 4, 300), r.integers(-1, 6, 300)
    expected = adjusted_rand_score(reference[reference >= 0], found[reference >= 0])
    assert labelled.agreement(Case("any", np.zeros(300), reference, None), found) == pytest.approx(expected)


@pytest.mark.parametrize(("size", "count"), [(None, 3), (30, 3), (31, 2), (0.02, 3), (0.05, 2), (10_000, 1)])
def test_a_least_size_in_rows_or_as_a_share(r, size, count, tmp_path):
    X = r.normal(size=(1030, 2)) + np.repeat([[0, 0], [12, 0], [0, 14]], [500, 500, 30], 0)
    SpadesMixture(min_cluster_size=size).fit(X).save(tmp_path / "m.json")
    fit = load(tmp_path / "m.json")
    assert (fit.n_clusters_, fit.n_components_, fit.min_cluster_size) == (count, 3, size)
    assert len(set(fit.predict_cluster(X))) == count


@pytest.mark.parametrize("size", [-1, "many", True, float("nan")])
def test_a_bad_least_size_is_named(B, size):
    with pytest.raises(ValueError, match="min_cluster_size"):
        SpadesMixture(min_cluster_size=size).fit(B)


@pytest.mark.parametrize("warp", [None, "asinh", {0: (None, 20)}])
def test_all_below_a_cut_belongs_to_one_cluster(r, warp):
    fit = SpadesMixture(warp=warp).fit(np.r_[r.normal(3.5, 0.25, 400), r.normal(6.5, 0.8, 600)][:, None])
    (cut,), x = fit.thresholds_, np.r_[-1e6, np.linspace(-20, 19, 999)][:, None]
    labels, chances = fit.predict_cluster(x), fit.predict_cluster_proba(x)
    assert 4 < cut < 4.6 and np.array_equal(labels != labels[0], x[:, 0] > cut)
    assert np.array_equal(chances.argmax(1), labels) and chances[0].max() > 0.99
    np.testing.assert_allclose(fit.predict_cluster_proba([[cut]]), 0.5, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_every_level_of_one_column_has_its_cuts(seed):
    X = messy.case(["heavy", "clipped", "lognormal"][seed], 1, 3, 2000, seed).X
    fit = SpadesMixture().fit(X)
    for count in range(1, fit.n_components_ + 1):
        cut = fit.with_clusters(count)
        assert len(cut.thresholds_) == count - 1
        np.testing.assert_array_equal(cut.predict_cluster(X), np.searchsorted(cut.thresholds_, X[:, 0]))


def test_cuts_of_angles_and_of_a_marginal_and_of_no_wider_fit(r, blobs):
    angles = SpadesMixture(warp="degrees").fit((r.normal(0, 12, (600, 1)) + 120 * r.integers(3, size=(600, 1))) % 360)
    np.testing.assert_allclose(angles.thresholds_, [60, 180, 300], atol=15)
    fit = SpadesMixture().fit(blobs.X)
    one = fit.marginal(0)
    assert (
        one.predict_cluster(one.thresholds_[:, None] - 1e-6) != one.predict_cluster(one.thresholds_[:, None] + 1e-6)
    ).all()
    with pytest.raises(AttributeError, match="one column"):
        _ = fit.thresholds_


@pytest.mark.parametrize("seed", range(4))
def test_a_small_low_hill(seed):
    X = np.random.default_rng(seed).lognormal(np.where(np.arange(5000) < 150, 7.5, 5), 0.4)[:, None]
    assert SpadesMixture().fit(X).n_clusters_ == 2


def test_counts_of_tags_are_parted_and_a_warp_is_suggested(r):
    y, size = np.arange(3000) % 6, r.lognormal(0, 0.5, (3000, 1))
    with pytest.warns(WarpWarning, match='warp="auto"'):
        fit = SpadesMixture().fit(r.poisson(size * np.where(np.eye(6)[y], 150, 3) * r.gamma(3, 1 / 3, (3000, 6))))
    assert fit.n_clusters_ == 6


def test_a_time_series_gets_a_warning_with_its_sample_size(r):
    X = lfilter([1], [1, -0.95], r.normal(size=(3000, 3)), axis=0)
    with pytest.warns(EvidenceWarning, match="not independent") as caught:
        SpadesMixture(2).fit(X)
    n = int(re.search(r"assumes n = (\d+)", " ".join(str(w.message) for w in caught))[1])
    assert n == pytest.approx(3000 * 0.05 / 1.95, rel=0.4)
    with warnings.catch_warnings(action="error"):
        assert model_of(SpadesMixture().fit(X, n_samples=n)).n == n


@pytest.mark.filterwarnings("error::spades_torch.notices.FitWarning")
def test_sorted_rows_and_flat_groups_get_no_advice(r, B):
    groups = 8 * r.normal(size=(60, 3)).repeat(10, 0) + r.normal(size=(600, 3))
    for X in (B, np.sort(B, 0), groups, r.uniform(1, 2, (2000, 2))):
        assert SpadesMixture().fit(X).converged_


def test_a_rival_level_lies_beyond_doubtful_joins_only():
    def rivals(*probabilities):
        return Tree.of([Join(0, j + 1, 0.0, p / (1 - p)) for j, p in enumerate(probabilities)]).rivals()

    assert rivals(0.3, 0.99) == [3] and rivals(0.01, 0.99) == []
    assert rivals(0.2, 0.22, 0.45, 0.55, 0.7, 0.78, 0.8) == [6, 4, 3]


def test_the_command_names_a_plausible_rival(command, r, tmp_path):
    noise, side = r.normal(size=(400, 1)), np.arange(400)[:, None] % 2
    said = []
    for gap in (2.8, 9):
        np.savetxt(tmp_path / "x.csv", noise + gap * side)
        said.append(command("x.csv", "out=out")[1] + (tmp_path / "out/report.html").read_text())
    assert said[0].count("is also plausible") == 2 and "plausible" not in said[1]
