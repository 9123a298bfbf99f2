import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score, homogeneity_score
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from experiments.mixtures import SUITES, Shape, case
from spades_torch import SpadesMixture
from spades_torch.data.sampling import Sample
from spades_torch.em.structures import STRUCTURES
from spades_torch.fitting.preparation import Held
from spades_torch.fitting.settings import Settings


@pytest.mark.parametrize("shape", SUITES["hard"][4:] + SUITES["standard"][::4], ids=lambda shape: shape.name)
def test_the_true_number_of_components_is_found(shape):
    assert SpadesMixture().fit(case(shape, 77).X).n_components_ == shape.k


def test_there_is_no_hidden_cap():
    r = np.random.default_rng(0)
    centres = 12.0 * np.stack(np.meshgrid(np.arange(12), np.arange(11)), -1).reshape(-1, 2)
    assert SpadesMixture().fit(centres.repeat(30, 0) + r.normal(size=(3960, 2))).n_components_ == 132


def test_scores_and_probabilities_agree_with_scipy(fitted, blobs):
    X = np.r_[blobs.X, [[300.0, 0, -500]]]
    parts = zip(fitted.weights_, fitted.means_, fitted.covariances_)
    joint = np.stack([np.log(w) + stats.multivariate_normal(m, c).logpdf(X) for w, m, c in parts], 1)
    np.testing.assert_allclose(fitted.score_samples(X), special.logsumexp(joint, 1), rtol=1e-11)
    np.testing.assert_allclose(fitted.predict_proba(X), special.softmax(joint, 1), atol=1e-11)
    np.testing.assert_array_equal(fitted.predict(X), joint.argmax(1))
    assert fitted.candidates_.score.min() == pytest.approx(fitted.bic(blobs.X), abs=1)


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical"])
def test_each_structure_reaches_scikit_learns_optimum(blobs, kind):
    ours = SpadesMixture(4, covariance_type=kind).fit(blobs.X)
    theirs = GaussianMixture(4, covariance_type=kind, n_init=3, tol=1e-8, random_state=0).fit(blobs.X)
    assert ours.bic(blobs.X) == pytest.approx(theirs.bic(blobs.X), abs=0.05)
    assert ours.aic(blobs.X) == pytest.approx(theirs.aic(blobs.X), abs=0.05)


@pytest.mark.parametrize("kind", STRUCTURES)
def test_the_true_structure_is_chosen(kind):
    r, labels = np.random.default_rng(0), np.arange(3000) % 3
    own = r.normal(size=(3, 3, 3))
    roots = {"full": own, "tied": own[[0] * 3], "diag": own * np.eye(3), "tied_spherical": np.eye(3)[None].repeat(3, 0)}
    roots["spherical"] = np.eye(3) * np.reshape([0.5, 1, 2], (3, 1, 1))
    fit = SpadesMixture().fit(
        20 * np.eye(3)[labels] + np.einsum("nij,nj->ni", roots[kind][labels], r.normal(size=(3000, 3)))
    )
    assert (fit.n_components_, fit.covariance_type_) == (3, kind)


@pytest.mark.parametrize("structure", STRUCTURES.values(), ids=list(STRUCTURES))
def test_em_never_lowers_the_likelihood(blobs, structure):
    sample = Sample(2000, 0)
    sample.update(torch.tensor(blobs.X), torch.ones(1200, dtype=torch.float64))
    held = Held.of(sample, Settings())
    problem = held.problem(held.frame, Settings())
    fits = [problem.start(SpadesMixture(3).fit(blobs.X / 9)._model.mixture, structure, 1)]
    for _ in range(20):
        fits.append(problem.em(fits[-1].moments, structure, 1))
    gains = np.diff([fit.moments.likelihoods[0] for fit in fits])
    assert gains.min() > -1e-4 and gains.sum() > 1


def test_criteria_differ_as_they_should():
    X = np.random.default_rng(0).normal(size=(6000, 1)) + np.repeat([0, 2.4, 20], 2000)[:, None]
    found = {name: SpadesMixture(criterion=name).fit(X).n_components_ for name in ("icl", "bic", "aic")}
    assert found["icl"] == 2 and found["bic"] == 3 <= found["aic"]


@pytest.mark.parametrize("k", [1, 2, 7, 25])
def test_a_fixed_k_is_met_and_is_no_worse_than_k_means_starts(blobs, k):
    fit = SpadesMixture(k, covariance_type="full").fit(blobs.X)
    assert fit.n_components_ == k
    assert fit.score(blobs.X) > GaussianMixture(k, random_state=0).fit(blobs.X).score(blobs.X) - 0.01


def test_clusters_join_the_components_of_one_hill():
    r, labels = np.random.default_rng(0), np.arange(3000) % 3
    X = stats.multivariate_t([0, 0], df=3).rvs(3000, r) + 14 * np.eye(3, 2)[labels]
    fit = SpadesMixture().fit(X)
    assert fit.n_components_ > fit.n_clusters_ == 3
    assert adjusted_rand_score(labels, fit.predict_cluster(X)) > 0.96


def test_crescents_keep_their_curved_border():
    X, labels = make_moons(1500, noise=0.08, random_state=1)
    fit = SpadesMixture().fit(X)
    assert fit.n_clusters_ < fit.n_components_ / 2
    assert homogeneity_score(labels, fit.predict_cluster(X)) > 0.98


@pytest.mark.parametrize("d", [128, 256])
def test_wide_data(d):
    r, labels = np.random.default_rng(0), np.arange(1500) % 5
    fit = SpadesMixture().fit(
        r.normal(size=(5, d))[labels] + r.normal(size=(1500, d)) * r.uniform(0.5, 1.5, (5, d))[labels]
    )
    assert (fit.n_clusters_, fit.covariance_type_) == (5, "diag")


def test_wide_data_with_correlations_get_a_blend():
    r, labels = np.random.default_rng(0), np.arange(1500) % 3
    X = (
        2 * r.normal(size=(3, 64))[labels]
        + r.normal(size=(1500, 4)) @ r.normal(size=(4, 64))
        + r.normal(size=(1500, 64))
    )
    fit = SpadesMixture().fit(X[:900])
    assert (fit.n_components_, fit.covariance_type_) == (3, "blended")


def test_a_very_wide_fit_holds_no_d_by_d_matrix():
    X = np.random.default_rng(0).normal(size=(60, 2100)) + np.arange(60)[:, None] % 2
    SpadesMixture(covariance_type="diag").fit(X[:, :60])
    tracemalloc.start()
    fit = SpadesMixture().fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.n_clusters_ == 2 and peak < 8 * 2100**2 / 2


def test_samples_follow_the_fit(fitted):
    X, labels = fitted.sample(40_000)
    np.testing.assert_allclose(np.bincount(labels) / 40_000, fitted.weights_, atol=0.01)
    np.testing.assert_allclose(X[labels == 1].mean(0), fitted.means_[1], atol=0.06)
    np.testing.assert_allclose(np.cov(X[labels == 1].T), fitted.covariances_[1], atol=0.1)


@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_estimator_checks():
    # These two take any estimator with predict_proba that accepts sparse rows for a classifier.
    excused = dict.fromkeys(["check_estimator_sparse_array", "check_estimator_sparse_matrix"], "no classifier")
    results = check_estimator(SpadesMixture(), on_fail=None, expected_failed_checks=excused)
    assert len(results) > 40
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}


def test_pipelines_frames_and_tensors():
    data = case(Shape(2, 3, 600, 6, "units"), 0)
    assert adjusted_rand_score(data.labels, make_pipeline(StandardScaler(), SpadesMixture()).fit_predict(data.X)) > 0.98
    frame = pd.DataFrame(data.X, columns=["a", "b"])
    fit = SpadesMixture().fit(frame)
    np.testing.assert_array_equal(fit.means_, SpadesMixture().fit(torch.tensor(data.X, requires_grad=True)).means_)
    with pytest.raises(ValueError, match="feature names"):
        fit.predict(frame[["b", "a"]])


def test_verbose_shows_the_stages(B, capsys):
    SpadesMixture(verbose=True).fit(B)
    assert "finishing 2 components" in capsys.readouterr().err
