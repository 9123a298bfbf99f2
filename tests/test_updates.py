"""`partial_fit`, `from_components`, `typicality` and `SpadesClustering`."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from torch.utils.data import DataLoader

from experiments import messy
from spades_torch import SpadesClustering, SpadesMixture, load
from spades_torch.notices import ClusterWarning, LimitWarning

pytestmark = pytest.mark.filterwarnings("ignore::spades_torch.notices.FitWarning")
CENTRES = np.array([[0.0, 0], [9, 0], [0, 9], [-9, -2]])  # the last would sort first


@pytest.fixture
def rows(request):
    r = np.random.default_rng(getattr(request, "param", 0))
    return lambda n, groups=(0, 1, 2): CENTRES[np.resize(groups, n)] + r.normal(size=(n, 2))


def test_batches_give_the_moments_of_all_rows(rows):
    batches, fit = [rows(600) for _ in range(6)], SpadesMixture(covariance_type="full")
    for batch in batches:
        fit.partial_fit(batch)
    em = fit.to_sklearn().fit(np.concatenate(batches))
    assert fit.n_components_ == 3
    for ours, theirs in ((fit.weights_, em.weights_), (fit.means_, em.means_), (fit.covariances_, em.covariances_)):
        np.testing.assert_allclose(ours, theirs, atol=0.04)


@pytest.mark.parametrize("kind", ["heavy", "clipped", "gaps", "repeats", "factors", "lognormal"])
def test_a_new_group_gets_the_next_number(kind, tmp_path):
    data = messy.case(kind, 3, 3, 2400, 4)
    late, half = data.labels == 0, np.arange(len(data.X)) < len(data.X) // 2
    fit = SpadesMixture(warp="log" if kind == "lognormal" else None).fit(old := data.X[half & ~late])
    before = fit.predict_cluster(old)
    fit.save(tmp_path / "m.json")
    load(tmp_path / "m.json").partial_fit(data.X[~half]).save(tmp_path / "m.json")
    fit = load(tmp_path / "m.json")
    assert fit.n_clusters_ == 3 and (fit.predict_cluster(old) == before).mean() > 0.97
    assert (fit.predict_cluster(data.X[late]) == 2).mean() > 0.9


@pytest.mark.parametrize(("kind", "d"), [("blended", 20), ("low_rank", 20), ("auto", 150), ("diag", 150), ("auto", 1)])
def test_every_structure_takes_a_new_group(kind, d, tmp_path):
    r, y = np.random.default_rng(1), np.arange(900) % 3
    X = (
        12 * (y[:, None] - 2) * r.choice([-1, 1], d) / d**0.25
        + r.normal(size=(900, 1)) * (kind != "diag")
        + r.normal(size=(900, d))
    )
    fit = SpadesMixture(covariance_type=kind).fit(X[:450][y[:450] < 2])
    fit.partial_fit(DataLoader(torch.tensor(X[450:]), 100)).save(tmp_path / "m.json")
    labels = load(tmp_path / "m.json").predict_cluster(X)
    assert adjusted_rand_score(y, labels) > 0.95 and labels[2] == 2


@pytest.mark.parametrize("through_a_file", [False, True])
def test_a_group_that_trickles_in_is_found_and_no_row_is_saved(rows, through_a_file, tmp_path):
    fit, seen = SpadesMixture().fit(rows(900)), []
    for _ in range(8):
        seen.append(np.r_[rows(25), rows(3, [3])])
        fit.partial_fit(seen[-1]).save(tmp_path / "m.json")
        waiting = load(tmp_path / "m.json")._model.memory.waiting
        assert not np.isin(waiting, seen).any()
        fit = load(tmp_path / "m.json") if through_a_file else fit
    assert fit.n_clusters_ == 4 and fit.predict_cluster(CENTRES).tolist()[3] == 3


@pytest.mark.parametrize("seed", range(3))
def test_a_trickle_is_found_in_many_columns(seed):
    r, centres = np.random.default_rng(seed), 6.4 * np.eye(4, 30)
    fit = SpadesMixture().fit(centres[np.arange(900) % 3] + r.normal(size=(900, 30)))
    for _ in range(6):
        fit.partial_fit(centres[np.r_[np.arange(99) % 3, 3, 3, 3]] + r.normal(size=(102, 30)))
    assert fit.n_clusters_ == 4 and fit.predict_cluster(centres)[3] == 3


def test_a_group_that_lands_on_a_faint_old_component_is_new():
    r = np.random.default_rng(0)
    fit = SpadesMixture.from_components([0.998, 0.002], [[0, 0], [4, 0]], [np.eye(2), 4 * np.eye(2)], n_samples=2000)
    fit = fit.with_clusters(1).set_params(n_clusters=None)
    fit.partial_fit(np.r_[fit.sample(400)[0], r.normal([5.5, 0], 1.2, (600, 2))])
    assert fit.predict_cluster([[0, 0], [5.5, 0]]).tolist() == [0, 1]


def test_single_rows_weights_and_limits(rows):
    fit = SpadesMixture(max_components=3).fit(rows(600))
    assert fit.partial_fit(rows(1)).partial_fit(np.ones((2, 2)), sample_weight=[500, 0]).weights_.max() > 0.6
    with pytest.warns(LimitWarning, match="more components"):
        assert fit.partial_fit(rows(200, [3])).n_components_ == 3
    before = fit.means_.copy()
    for bad, message in [({"decay": 0}, "decay"), ({"sample_weight": np.zeros(5)}, "zero")]:
        with pytest.raises(ValueError, match=message):
            fit.partial_fit(rows(5), **bad)
    np.testing.assert_array_equal(fit.means_, before)


def test_a_group_waits_until_it_is_large_enough(rows):
    fit = SpadesMixture(min_cluster_size=50).fit(rows(600))
    assert [fit.partial_fit(rows(20, [3])).n_clusters_ for _ in range(3)] == [3, 3, 4]


def test_freezing_keeps_the_old_components(rows):
    fit = SpadesMixture().fit(rows(600))
    means, covariances = fit.means_, fit.covariances_
    fit.partial_fit(rows(800, [0, 3]) + 0.2, freeze=True)
    np.testing.assert_array_equal(fit.means_[:3], means)
    np.testing.assert_array_equal(fit.covariances_[:3], covariances)
    assert fit.n_clusters_ == 4 and fit.weights_[3] == pytest.approx(400 / 1400, abs=0.01)


@pytest.mark.parametrize("rows", [0, 13, 27], indirect=True)  # in two, searching again tips the odds
def test_decay_follows_a_drift_and_clusters_that_meet_keep_their_numbers(rows):
    fit = SpadesMixture(2).fit(rows(600, [0, 1]))
    with pytest.warns(ClusterWarning, match="Clusters 0 and 1 now look like one") as caught:
        for gap in np.arange(8.25, 0.5, -0.75):
            fit.partial_fit(rows(600, [0]) + [gap, 0] * (np.arange(600)[:, None] % 2), decay=0.05)
    assert fit.n_clusters_ == 2 and np.ptp(fit.means_[:, 0]) < 2.5
    assert sum(w.category is ClusterWarning for w in caught) == 1


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical"])
def test_components_from_another_library(rows, kind, tmp_path):
    theirs = GaussianMixture(3, covariance_type=kind, random_state=1).fit(X := rows(600))
    SpadesMixture.from_components(theirs.weights_, theirs.means_, theirs.covariances_).save(tmp_path / "m.json")
    fit = load(tmp_path / "m.json")
    np.testing.assert_allclose(fit.score_samples(X), theirs.score_samples(X))
    np.testing.assert_array_equal(fit.predict_cluster(X), theirs.predict(X))
    assert fit.composition(rows(800, range(4))).unexplained == pytest.approx(0.25, abs=0.02)
    assert fit.is_outlier([[1e3, 0]]) and fit.partial_fit(rows(200, [3])).n_clusters_ == 4


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (([1, -1], [0, 1], [1, 1]), "negative"),
        (([1, 1], [0, 1, 2], [1, 1]), "a row for each"),
        (([1, 1], [0, np.nan], [1, 1]), "NaN"),
        (([1, 1], [0, 1], [1, 0]), "component 1"),
        (([1], [[0, 0]], [[[1, 2], [2, 1]]]), "positive definite"),
        (([1, 1], np.eye(2), [[2, 1], [1, 2]]), "could be"),
        (([1, 1], np.eye(2), np.ones((3, 3))), "shape"),
        (([1], [0], [1], 1), "n_samples"),
    ],
)
def test_bad_components_are_named(parts, message):
    with pytest.raises(ValueError, match=message):
        SpadesMixture.from_components(*parts)


@pytest.mark.parametrize("d", [1, 5, 100])
def test_the_typicality_of_one_gaussian_is_its_chi_square_tail(d):
    widths, z = np.geomspace(1e-3, 1e3, d), np.random.default_rng(0).normal(size=(300, d))
    z[100:, d // 2 + 1 :] = np.nan
    found = SpadesMixture.from_components([1], [widths], [widths**2]).typicality(widths * (z + 1))
    expected = stats.chi2.sf(np.nansum(z**2, 1), np.isfinite(z).sum(1))
    np.testing.assert_allclose(found, expected, atol=0.04)


@pytest.mark.parametrize(("kind", "d", "n"), [("heavy", 3, 3000), ("gaps", 4, 2000), ("skewed", 30, 700)])
def test_one_fresh_row_in_twenty_is_under_five_percent(kind, d, n):
    X = messy.case(kind, d, 3, n + 3000, 1).X
    assert 0.03 < (SpadesMixture().fit(X[:n]).typicality(X[n:]) < 0.05).mean() < 0.07


@pytest.mark.parametrize("seed", range(3))
def test_no_part_of_flat_clutter_makes_a_row_ordinary(seed):
    data = messy.case("clutter", 3, 4, 7000, seed)
    strange, clutter = SpadesMixture().fit(data.X[:4000]).typicality(data.X[4000:]) < 0.05, data.labels[4000:] < 0
    assert 0.03 < strange[~clutter].mean() < 0.08 and strange[clutter].mean() > 0.9


@pytest.mark.parametrize(("clump", "size"), [(1, None), (10, 0.02)])
def test_far_rows_rank_last(clump, size):
    r = np.random.default_rng(0)
    far = r.normal(0, 15, (60 // clump, 6)).repeat(clump, 0) + 0.5 * r.normal(size=(60, 6))
    X = np.r_[r.normal(size=(2000, 6)) + 6 * np.eye(6)[np.arange(2000) % 2], far]
    fit = SpadesMixture(min_cluster_size=size).fit(X)
    found = fit.typicality(np.r_[X, [[1e9] * 6], [[np.nan] * 6]])
    assert 0 < found[-2] < found[2000:2060].min() <= found[2000:2060].max() < found[:2000].min() and found[-1] == 1


def test_the_clusterer_passes_scikit_learns_checks():
    check_estimator(SpadesClustering(), on_skip=None)


def test_the_clusterer_labels_by_clusters_in_a_pipeline():
    data = messy.case("curved", 2, 3, 1500, 0)
    frame, steps = pd.DataFrame(data.X, columns=["a", "b"]), make_pipeline(StandardScaler(), SpadesClustering())
    labels = steps.set_output(transform="pandas").fit_predict(frame)
    assert steps[-1].mixture_.n_components_ > steps[-1].n_clusters_ == 3
    assert adjusted_rand_score(data.labels, labels) > 0.95 and np.array_equal(labels, steps.predict(frame))
    assert np.array_equal(steps.transform(frame).to_numpy().argmax(1), labels)


def test_the_command_updates_a_saved_fit(command, rows, tmp_path):
    for name, X in (("old", rows(600)), ("new", rows(400, range(4)))):
        pd.DataFrame(X, columns=["a", "b"]).to_csv(f"{name}.csv", index=False)
    command("old.csv", "out=old")
    status, said, _ = command("new.csv", "mixture=old/mixture.json", "update=true", "out=new")
    labels = pd.read_csv("new/labels.csv")
    assert status == 0 and "cluster 3 is new" in said and labels.columns[-1] == "typicality"
    assert (labels.cluster[3::4] == 3).all()
    assert [json.loads((tmp_path / n / "mixture.json").read_text())["n_clusters"] for n in ("old", "new")] == [3, 4]
    assert "needs a saved fit" in command("new.csv", "update=true")[2]


def test_an_update_of_a_few_rows_leaves_a_blend_as_good_as_it_was():
    r, widths = np.random.default_rng(0), np.geomspace(1, 0.003, 16)
    y, turn = r.integers(12, size=2000), np.linalg.qr(r.normal(size=(16, 16)))[0]
    X = (6 * r.normal(size=(12, 16))[y] + r.normal(size=(2000, 16))) * widths
    X = X @ turn + (r.normal(size=(2000, 1, 2)) @ r.normal(size=(12, 2, 16))[y])[:, 0]
    fit = SpadesMixture(12, covariance_type="blended").fit(X[:500])
    before = fit.score(X[510:])
    assert fit.partial_fit(X[500:510]).score(X[510:]) > before - 0.01 * 16
