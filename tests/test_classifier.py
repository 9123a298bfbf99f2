"""`SpadesClassifier`, against the Bayes rule and scikit-learn's classifiers."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.special import softmax
from sklearn.datasets import load_digits, make_moons
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from torch.utils.data import DataLoader

from experiments.classes import few_labels
from spades_torch import SpadesClassifier, load
from spades_torch.classes.calibration import terms_of
from spades_torch.em.rows import Rows

pytestmark = pytest.mark.filterwarnings("ignore::spades_torch.notices.FitWarning")
NAMES = np.array(["ash", "birch", "cedar", "yew"])


def groups(n, k=3, d=4, gap=7.0, seed=0):
    y = np.arange(n) % k
    return gap * np.eye(k, d)[y] + np.random.default_rng(seed).normal(size=(n, d)), y


@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_estimator_checks():
    results = check_estimator(SpadesClassifier(), on_fail=None)
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}


@pytest.mark.parametrize("d", [3, 100])
def test_the_probabilities_are_nearly_those_of_the_bayes_rule(d):
    (X, y), (fresh, truth) = groups(1500, d=d, gap=2), groups(3000, d=d, gap=2, seed=1)
    best, found = softmax(2 * fresh[:, :3], 1), SpadesClassifier().fit(X, y).predict_proba(fresh)
    assert log_loss(truth, found) < log_loss(truth, best) + 0.06
    assert found.max(1).mean() == pytest.approx((found.argmax(1) == truth).mean(), abs=0.03)


def test_a_curved_class_gets_several_components_and_a_round_one_gets_one():
    X, y = make_moons(900, noise=0.08, random_state=0)
    X, y = np.r_[X, np.random.default_rng(0).normal(4, 0.3, (300, 2))], np.r_[y, [-1] * 300]
    fit = make_pipeline(StandardScaler(), SpadesClassifier()).fit(X[::2], y[::2])
    sizes = np.bincount(fit[-1].mixture_.clusters_)
    assert fit.classes_.tolist() == [-1, 0, 1] and sizes[0] == 1 < sizes[1:].min() and fit.score(X, y) > 0.99


def test_unlabelled_digits_help_a_few_labels_and_do_no_harm_to_many():
    X, y = load_digits(return_X_y=True)
    seen, fresh = slice(0, 1600, 2), slice(1, None, 2)
    for given, gain in ((few_labels(y[seen]), 0.02), (np.where(np.arange(800) < 300, y[seen], -1), 0.0)):
        peer = LogisticRegression(max_iter=2000).fit(X[seen][given >= 0], given[given >= 0])
        ours = SpadesClassifier(unlabelled=-1).fit(X[seen], given)
        assert ours.score(X[fresh], y[fresh]) > peer.score(X[fresh], y[fresh]) + gain


@pytest.mark.parametrize("form", [list, pd.Series, lambda y: pd.Series(y, dtype="category")])
def test_a_group_without_a_label_is_a_new_cluster_of_no_known_class(form):
    X, y = groups(800, 4)
    fit = SpadesClassifier().fit(X, form([NAMES[c] if i < 12 and c < 3 else None for i, c in enumerate(y)]))
    assert fit.classes_.tolist() == [*NAMES[:3]] and (fit.mixture_.predict_cluster(X) == y).mean() > 0.99
    assert set(fit.predict(X)) == set(NAMES[:3]) and (fit.predict(X) == NAMES[y])[y < 3].mean() > 0.99
    typicality = fit.typicality(groups(2000, 4, seed=1)[0]).reshape(-1, 4)
    assert typicality[:, 3].max() < 0.01 and 0.02 < (typicality[:, :3] < 0.05).mean() < 0.09


def test_classes_of_one_and_two_rows_work_and_give_no_row_away():
    X, y = groups(300)
    X, y = np.r_[X, [[-9, -9, 0, 0], [900, 0, 0, 9], [901, 1, 0, 8]]], np.r_[y, 3, 4, 4]
    fit = SpadesClassifier().fit(X, y)
    assert fit.predict(X[-3:] + 0.3).tolist() == [3, 4, 4]
    assert np.abs(fit.mixture_.means_ - X[-3]).sum(1).min() > 0.1


def test_the_terms_of_a_row_with_gaps_are_its_marginal_density():
    X, y = groups(300)
    mixture = SpadesClassifier().fit(X, y).mixture_
    rows = np.where([[0, 0, 0, 0], [0, 1, 0, 1]], np.nan, X[:2])
    _, peaks, distances = terms_of(mixture._model.mixture, Rows.of(torch.tensor(rows))).numpy()
    for i, seen in enumerate(np.isfinite(rows)):
        laws = zip(mixture.means_[:, seen], mixture.covariances_[:, seen][:, :, seen])
        expected = [stats.multivariate_normal.logpdf(rows[i, seen], *law) for law in laws]
        np.testing.assert_allclose(peaks[:, i] - distances[:, i] / 2, expected, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"warp": {"a": "log"}}, {"sample_size": 200}])
def test_awkward_rows_are_learnt_saved_and_loaded(options, tmp_path):
    (X, y), r = groups(900), np.random.default_rng(1)
    X[:, 0], X[:, 1] = np.exp(X[:, 0] / 4), X[:, 1].clip(-0.5)
    X[r.random(X.shape) < 0.03], X[::40, 3] = np.nan, -9999
    X, given = pd.DataFrame(X, columns=[*"abcd"]), np.where(r.random(900) < 0.3, "?", NAMES[y])
    fit = SpadesClassifier("?", **options).fit(X, given, r.uniform(0.5, 2, 900))
    fit.save(tmp_path / "c.json")
    again = load(tmp_path / "c.json")
    assert fit.score(X, NAMES[y]) > 0.96 and (again.unlabelled, again.warp) == ("?", fit.warp)
    for method in ("predict", "predict_proba", "typicality"):
        np.testing.assert_array_equal(getattr(again, method)(X), getattr(fit, method)(X))
    np.testing.assert_allclose(again.mixture_.composition(X).shares[:3], 1 / 3, atol=0.03)


def test_a_rare_class_survives_the_sample_of_a_large_file(tmp_path):
    X, y = groups(20_000)
    X[:4], y[:4] = X[:4] / 7 - 8, 3
    np.save(tmp_path / "x.npy", X)
    fit = SpadesClassifier(sample_size=500).fit(tmp_path / "x.npy", torch.tensor(y))
    assert fit.score(X, y) > 0.999 and fit.predict(X[:4]).tolist() == [3] * 4
    np.testing.assert_allclose(np.bincount(fit.mixture_.clusters_, fit.mixture_.weights_)[:3], 1 / 3, atol=0.06)


def test_unseen_digits_are_strange():
    X, y = load_digits(return_X_y=True)
    fit = SpadesClassifier().fit(X[::2][y[::2] < 7], y[::2][y[::2] < 7])
    assert roc_auc_score(y[1::2] >= 7, -fit.typicality(X[1::2])) > 0.9


def test_bad_input_is_named(tmp_path):
    X, y = groups(60)
    for rows, labels, cause in [
        (X, y[1:], "59 labels"),
        (X, [None] * 60, "no labelled row"),
        (DataLoader(X), y, "loader"),
        (np.where(y[:, None] == 2, np.nan, X), y, "class of row 2"),
    ]:
        with pytest.raises(ValueError, match=cause):
            SpadesClassifier().fit(rows, labels)
    SpadesClassifier().fit(X, y).save(path := tmp_path / "c.json")
    document = json.loads(path.read_text())
    document["classifier"]["classes"].pop()
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match="damaged"):
        load(path)


def test_the_command_learns_a_column_and_doubts_a_wrong_label(command, tmp_path):
    X, y = groups(300)
    names = np.array(["=ash", "<b>birch", "none"], object)
    given = np.where(np.arange(300) % 5 == 4, "", names[y])
    given[6] = names[1]
    pd.DataFrame(X, columns=[*"abcd"]).assign(kind=given).to_csv(tmp_path / "x.csv", index=False)
    assert "3 classes" in command("x.csv", "data.labels=kind")[1]
    found, page = pd.read_csv("results/labels.csv"), (tmp_path / "results/report.html").read_text(encoding="utf-8")
    assert found["class"].tolist() == np.array(["'=ash", "<b>birch", "none"])[y].tolist()
    assert re.search(r"most in doubt.*?<td>7</td><td>&lt;b&gt;birch", page, re.S) and "<b>" not in page

    assert command("x.csv", "mixture=results/mixture.json", "out=again")[0] == 0
    assert pd.read_csv("again/labels.csv").equals(found)
    for refused in ("bootstrap=5", "model.n_clusters=2", "trainer=cpu"):
        assert "takes no" in command("x.csv", "data.labels=kind", refused)[2]
    command("x.csv", "out=plain")
    assert "The column kind was not used" in (tmp_path / "plain/report.html").read_text(encoding="utf-8")
