"""`partial_fit`, `from_components` and `SpadesClustering`."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from torch.utils.data import DataLoader

from experiments import messy
from spades_torch import SpadesClustering, SpadesMixture, load
from spades_torch.notices import LimitWarning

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


@pytest.mark.parametrize("freeze", [False, True])
@pytest.mark.parametrize(
    ("kind", "d"), [("tied", 5), ("blended", 20), ("low_rank", 20), ("auto", 60), ("diag", 60), ("auto", 1)]
)
def test_every_structure_takes_a_new_group(kind, d, freeze, tmp_path):
    r, y = np.random.default_rng(1), np.arange(900) % 3
    X = (
        12 * (y[:, None] - 2) * r.choice([-1, 1], d) / d**0.25
        + r.normal(size=(900, 1)) * (kind != "diag")
        + r.normal(size=(900, d))
    )
    fit = SpadesMixture(covariance_type=kind).fit(X[:450][y[:450] < 2])
    fit.partial_fit(DataLoader(torch.tensor(X[450:]), 100), freeze=freeze).save(tmp_path / "m.json")
    labels = load(tmp_path / "m.json").predict_cluster(X)
    assert kind in ("auto", fit.covariance_type_)
    assert adjusted_rand_score(y, labels) > 0.95 and labels[2] == 2


@pytest.mark.parametrize("through_a_file", [False, True])
def test_a_group_that_trickles_in_is_found_and_no_row_is_saved(rows, through_a_file, tmp_path):
    fit, seen = SpadesMixture().fit(rows(900)), []
    for _ in range(8):
        seen.append(np.r_[rows(25), rows(3, [3])])
        fit.partial_fit(seen[-1]).save(tmp_path / "m.json")
        assert not np.isin(load(tmp_path / "m.json")._model.memory.waiting, seen).any()
        fit = load(tmp_path / "m.json") if through_a_file else fit
    assert fit.n_clusters_ == 4 and fit.predict_cluster(CENTRES).tolist()[3] == 3


def test_a_trickle_is_found_in_many_columns():
    r, centres = np.random.default_rng(0), 6.4 * np.eye(4, 30)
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
    assert fit.partial_fit(rows(1)).partial_fit(np.ones((2, 2)), sample_weight=[50, 0]).weights_.max() > 0.38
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


def test_decay_follows_a_drift(rows):
    fit = SpadesMixture().fit(rows(600, [0, 1]))
    for step in range(1, 7):
        fit.partial_fit(rows(400, [0, 1]) + np.array([0, step]), decay=0.05)
    np.testing.assert_allclose(fit.means_, [[0, 6], [9, 6]], atol=0.3)
    assert len(fit.lineage_) == 2 and len(fit._kept) <= 800


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical", "tied_spherical"])
def test_between_searches_the_components_have_the_moments_of_all_rows(rows, kind):
    X = np.r_[rows(3000), rows(240) + 0.2]
    fit = SpadesMixture(covariance_type=kind).fit(X[:3000])
    for batch in np.split(X[3000:], 3):
        fit.partial_fit(batch)
    em = SpadesMixture(3, covariance_type=kind).fit(X)
    order = em.predict(fit.means_)
    assert fit.candidates_.empty and fit.covariance_type_ == kind
    for name in ("weights_", "means_", "covariances_"):
        np.testing.assert_allclose(getattr(fit, name), getattr(em, name)[order], atol=1e-3)


@pytest.mark.parametrize("kind", ["curved", "repeats", "counts"])
def test_batches_end_in_the_fit_of_all_rows(kind):
    X, fit = np.random.default_rng(0).permutation(messy.case(kind, 2, 3, 1500, 1).X), SpadesMixture()
    for batch in np.split(X, [20, 300, 900]):
        fit.partial_fit(batch)
    one = SpadesMixture().fit(X)
    assert fit._model.n == pytest.approx(one._model.n)
    np.testing.assert_allclose(fit.score_samples(X), one.score_samples(X))


def test_the_first_call_is_a_fit_also_of_rows_that_can_be_read_only_once(rows):
    X = rows(300)
    for given in (X, iter(np.split(X, 3))):
        fit = SpadesMixture().partial_fit(given)
        np.testing.assert_allclose(fit.means_, SpadesMixture().fit(X).means_)
        assert len(fit._kept) == 300 and fit.fit(X)._kept is None


def test_each_call_counts_as_a_fit_would_count_it(rows):
    fit, weights = SpadesMixture().partial_fit(rows(600), n_samples=200), np.resize([1.5, 4.5], 400)
    assert fit.partial_fit(rows(400), sample_weight=weights)._model.n == pytest.approx(200 + 320)
    assert fit.partial_fit(rows(300), n_samples=3000, decay=0.5)._model.n == pytest.approx(260 + 3000)


@pytest.mark.parametrize("seed", range(2))
def test_a_long_stream_keeps_a_bounded_sample_and_a_rare_late_group(seed):
    r, fit = np.random.default_rng(seed), SpadesMixture(sample_size=500)
    for turn in range(12):
        batch = CENTRES[r.choice(2, 1000, p=[0.7, 0.3])] + r.normal(size=(1000, 2))
        batch[: 20 * (turn == 6)] = r.normal(-30, 1, (20 * (turn == 6), 2))
        assert len(fit.partial_fit(batch)._kept) <= 1000
    assert fit.n_clusters_ == 3 and fit._model.n == pytest.approx(12_000)
    np.testing.assert_allclose(np.bincount(fit.clusters_, fit.weights_), [0.7, 0.3, 20 / 12_000], rtol=0.25)


def test_small_updates_of_a_loaded_fit_add_a_mild_group_and_spoil_no_old_one(tmp_path):
    r, centres = np.random.default_rng(0), 7 * np.eye(5, 20)
    centres[4] = centres[0] + 5 * np.eye(20)[5]
    old, new = (centres[np.arange(n) % k] + r.normal(size=(n, 20)) for n, k in ((2000, 4), (500, 5)))
    SpadesMixture(covariance_type="blended").fit(old).save(tmp_path / "old.json")
    fit = load(tmp_path / "old.json")
    labels, covariances = fit.predict_cluster(old), fit.covariances_
    fit.partial_fit(np.where(r.random(new.shape) < 0.01, np.nan, new)).save(tmp_path / "new.json")
    fit = load(tmp_path / "new.json")
    assert fit.n_clusters_ == 5 and (fit.predict_cluster(new[4::5]) == 4).mean() > 0.9
    assert (fit.predict_cluster(old) == labels).mean() > 0.99
    np.testing.assert_array_equal(fit.covariances_[:4], covariances)


@pytest.mark.parametrize("kind", ["skewed", "heavy"])
@pytest.mark.parametrize("freeze", [False, True])
def test_a_cluster_may_swell_without_a_new_number(kind, freeze):
    data = messy.case(kind, 2, 4, 4000, 1)
    swollen = data.X[3000:][(data.labels[3000:] == 0) | (np.arange(1000) % 4 == 0)]
    assert len(SpadesMixture().fit(data.X[:3000]).partial_fit(swollen, freeze=freeze).lineage_) == 4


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
