"""Clusters that split and merge in updates, and the numbers that they get."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from experiments import messy
from spades_torch import SpadesClustering, SpadesMixture, load
from spades_torch.notices import ClusterWarning

pytestmark = pytest.mark.filterwarnings("ignore::spades_torch.notices.FitWarning")
CENTRES = np.array([[0.0, 0], [8, 0], [16, 9], [30, 30]])


def three_groups(seed=0):
    r = np.random.default_rng(seed)
    y = r.integers(3, size=1500)
    return 8 * np.eye(3, 4)[y] + r.normal(size=(1500, 4)), y


def rows(n, groups, seed=0):
    return CENTRES[np.resize(groups, n)] + np.random.default_rng([seed, n]).normal(size=(n, 2))


def events(fit):
    return fit.lineage_.query("update > 0")[["event", "cluster", "relative"]].fillna(-1).to_numpy().tolist()


@pytest.fixture(scope="module")
def merged():
    """Rows fill the gap between clusters 0 and 1, of which 1 is the larger. So the numbers are 1 and 2."""
    fit = SpadesMixture().partial_fit(rows(400, [0, 1, 1, 2]))
    with pytest.warns(ClusterWarning, match="cluster 0 merged into 1"):
        return fit.partial_fit(np.random.default_rng(1).normal([4, 0], [3, 1], (3000, 2)))


def test_the_largest_part_of_a_split_keeps_the_number():
    fit = SpadesMixture(1).partial_fit(rows(90, [0, 1, 1])).set_params(n_components=None)
    with pytest.warns(ClusterWarning, match="cluster 1 split from 0"):
        fit.partial_fit(rows(300, [0, 1]))
    assert fit.predict_cluster(CENTRES[:2]).tolist() == [1, 0] and events(fit) == [["split", 1, 0]]
    assert fit.lineage_.iloc[-1][["update", "n_samples"]].tolist() == [1, 390]


def test_no_number_is_used_again_also_after_saving(merged, tmp_path):
    merged.save(tmp_path / "m.json")
    fit = load(tmp_path / "m.json").partial_fit(rows(200, [3]))
    assert fit.predict_cluster(CENTRES).tolist() == [1, 1, 2, 3]
    assert events(fit) == [["merged", 0, 1], ["born", 3, -1]]


def test_every_result_goes_by_the_numbers(merged):
    X = np.r_[rows(300, [0, 1, 2]), [[np.nan] * 2]]
    labels, shares = merged.predict_cluster(X), merged.predict_cluster_proba(X)
    assert merged.n_clusters_ == 2 and set(merged.clusters_) == {1, 2}
    assert np.array_equal(shares.argmax(1), labels) and not shares[:, 0].any()
    assert merged.cluster_tree_[["left", "right"]].to_numpy().tolist() == [[(1,), (2,)]]
    found = merged.composition(rows(300, [2]))
    assert found.shares.round(1).tolist() == [0, 0, 1] and found.to_frame()["cluster_2"].item() > 0.9
    assert merged.per_cluster().clusters_.tolist() == [1, 2]
    assert merged.marginal([1]).predict_cluster([[9]]) == merged.with_clusters(2).predict_cluster(CENTRES[2:3]) == 2
    assert set(merged.with_clusters(1).clusters_) == {0} and len(merged.with_clusters(None).lineage_) == 2
    stability = merged.bootstrap(merged.sample(3400)[0], runs=2).stability
    assert stability[0] == 0 and stability[2] > 0.9


def test_the_clusterer_has_a_column_for_each_number(merged):
    clusterer = SpadesClustering()._adopt(merged, X := rows(30, [0, 2]))
    assert len(clusterer.get_feature_names_out()) == clusterer.transform(X).shape[1] == 3


def test_the_command_reports_by_the_numbers(merged, command):
    merged.save("m.json")
    pd.DataFrame(rows(200, [0, 2, 3]), columns=["a", "b"]).to_csv("new.csv", index=False)
    status, said, _ = command("new.csv", "mixture=m.json", "update=true")
    assert status == 0 and "It has 3 clusters; cluster 3 is new." in said
    assert pd.read_csv("results/labels.csv").cluster[:3].tolist() == [1, 2, 3]


def test_a_cluster_without_rows_fades():
    fit = SpadesMixture().partial_fit(rows(400, [0, 3]))
    for turn in range(3):
        fit.partial_fit(rows(300, [3], turn), decay=0.01)
    assert events(fit) == [["faded", 0, -1]] and fit.clusters_.tolist() == [1]


def test_a_damaged_lineage_is_named(merged, tmp_path):
    merged.save(path := tmp_path / "m.json")
    saved = json.loads(path.read_text())
    path.write_text(json.dumps(saved | {"lineage": saved["lineage"] | {"numbers": [0, 1]}}))
    with pytest.raises(ValueError, match="'lineage' is not valid"):
        load(path)


@pytest.mark.parametrize("way", ["five at a call", "sorted"])
def test_neither_the_first_batch_nor_the_order_matters(way):
    (X, y), fit = three_groups(), SpadesMixture()
    for batch in np.split(X[X[:, 0].argsort()], 10) if way == "sorted" else np.split(X[:150], 30):
        fit.partial_fit(batch)
    assert fit.n_clusters_ == 3 and adjusted_rand_score(y, fit.predict_cluster(X)) > 0.99


def test_a_group_that_comes_two_rows_at_a_time_survives_saving(tmp_path):
    path, far = tmp_path / "m.json", np.random.default_rng(1).normal(-20, 1, (40, 4))
    SpadesMixture().partial_fit(three_groups()[0][:300]).save(path)
    for pair in np.split(far, 20):
        load(path).partial_fit(pair).save(path)
    fit = load(path)
    assert json.loads(path.read_text())["n_samples"] == pytest.approx(340) and events(fit) == [["born", 3, -1]]
    assert fit.weights_[3] == pytest.approx(40 / 340, abs=0.01)


def test_old_rows_keep_their_numbers_and_a_late_group_gets_a_new_one():
    kept, found = [], []
    for seed, kind in enumerate(["heavy", "skewed", "flat", "curved", "counts", "zeros"]):
        data, fit = messy.case(kind, 3, 4, 1600, seed), SpadesMixture()
        late, turns = data.labels == 0, np.arange(1600) % 4
        labels = fit.partial_fit(first := data.X[(turns < 2) & ~late]).predict_cluster(first)
        kept.append((fit.partial_fit(data.X[(turns == 2) & ~late]).predict_cluster(first) == labels).mean())
        issued = fit.lineage_.cluster.max()
        found.append((fit.partial_fit(data.X[turns == 3]).predict_cluster(data.X[late]) > issued).mean() > 0.9)
    assert np.mean(kept) > 0.97 and np.mean(found) > 0.8
