import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from sklearn.metrics import adjusted_rand_score
from torch.utils.data import DataLoader

from experiments import messy
from spades_torch import SpadesMixture, load


def hidden(X, share=0.15):
    return np.where(np.random.default_rng(0).random(X.shape) < share, np.nan, X)


@pytest.mark.parametrize("kind", ["auto", "full", "tied", "diag", "spherical", "tied_spherical", "low_rank"])
def test_every_structure_comes_near_the_complete_fit(blobs, kind):
    whole, gappy = (SpadesMixture(4, covariance_type=kind).fit(X) for X in (blobs.X, hidden(blobs.X)))
    assert gappy.converged_ and gappy.score(blobs.X) > whole.score(blobs.X) - (0.5 if kind == "low_rank" else 0.03)


def test_scores_are_the_observed_likelihood_in_the_users_units(blobs):
    X = hidden(blobs.X * [1, 100, 1e-3])
    X = X[~np.isnan(X).all(1)]
    fit = SpadesMixture().fit(X)
    assert fit.n_components_ == 4 and fit.candidates_.score[0] == pytest.approx(fit.bic(X), abs=0.1)


def test_gaps_that_depend_on_another_column_leave_no_bias():
    rng = np.random.default_rng(0)
    X = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 4000)
    gappy = np.c_[X[:, 0], np.where(X[:, 0] > 0.3, np.nan, X[:, 1])]
    fit = SpadesMixture().fit(gappy)
    assert fit.n_components_ == 1 and np.nanmean(gappy[:, 1]) < -0.4
    np.testing.assert_allclose(fit.means_[0], X.mean(0), atol=0.05)


def test_streams_and_samples(blobs):
    X = hidden(blobs.X)
    passes = SpadesMixture(sample_size=300).fit(DataLoader(X, 100, shuffle=True))
    np.testing.assert_allclose(passes.means_, SpadesMixture(sample_size=300).fit(X).means_)
    np.testing.assert_allclose(passes.means_, SpadesMixture().fit(X).means_, atol=0.05)


@pytest.mark.filterwarnings("ignore::spades_torch.notices.FitWarning")
@pytest.mark.parametrize("kind", ["clipped", "counts", "repeats", "idle", "skewed"])
def test_gaps_beside_other_mess(kind):
    data = messy.case(kind, 4, 3, 1500, 2)
    X = hidden(np.c_[data.X, np.ones(len(data.X))], 0.05)
    assert adjusted_rand_score(data.labels, SpadesMixture().fit(X).predict_cluster(X)) > 0.85


def test_a_row_with_nothing_gets_the_prior_and_is_no_evidence(blobs):
    nothing = np.full((500, 3), np.nan)
    fit = SpadesMixture().fit(np.r_[blobs.X, nothing])
    np.testing.assert_allclose(fit.means_, SpadesMixture().fit(blobs.X).means_)
    np.testing.assert_allclose(fit.predict_proba(nothing)[0], fit.weights_)
    np.testing.assert_allclose(
        fit.with_clusters(2).predict_cluster_proba(nothing)[0], fit.with_clusters(2).per_cluster().weights_
    )
    np.testing.assert_allclose(fit.impute(nothing)[0], fit.weights_ @ fit.means_)
    assert fit.score_samples(nothing)[0] == pytest.approx(0, abs=1e-12) and not fit.is_outlier(nothing).any()


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_outliers_with_gaps_in_any_units(blobs, unit):
    fit, X = SpadesMixture().fit(unit * blobs.X), np.r_[hidden(blobs.X), [[np.nan, 100, np.nan]]]
    assert np.flatnonzero(fit.is_outlier(unit * X)).tolist() == [len(blobs.X)]


def test_what_is_still_refused(B):
    with pytest.raises(ValueError, match="no value in column 'b'"):
        SpadesMixture().fit(pd.DataFrame({"a": B[:, 0], "b": np.nan}))
    with pytest.raises(ValueError, match="infinity in column 0, first in row 1"):
        SpadesMixture().fit([[np.nan], [np.inf], [1]])
    with pytest.raises(ValueError, match="NaN"):
        SpadesMixture(missing="raise").fit(B).predict([[np.nan]])


def test_impute_keeps_a_frame_and_its_values(fitted, blobs):
    frame = pd.DataFrame(hidden(blobs.X), index=np.arange(1200)[::-1])
    for draw in (False, True):
        filled = fitted.impute(frame, draw=draw)
        pd.testing.assert_frame_equal(filled.where(frame.notna()), frame)
        assert filled.notna().all(axis=None)
    np.testing.assert_allclose(filled.std(), blobs.X.std(0), rtol=0.05)


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical", "tied_spherical", "low_rank"])
def test_the_joint_density_is_the_marginal_times_the_conditional(blobs, kind, tmp_path):
    frame = pd.DataFrame(blobs.X, columns=list("abc"))
    fit, row = SpadesMixture(4, covariance_type=kind).fit(frame), frame[:1]
    marginal, conditional = fit.marginal(["c", 0]), fit.condition({"a": row.a[0], 2: row.c[0]})
    parts = zip(fit.weights_, fit.means_[:, [2, 0]], fit.covariances_[:, [2, 0]][..., [2, 0]])
    expected = np.log(sum(w * stats.multivariate_normal.pdf(frame[["c", "a"]], m, c) for w, m, c in parts))
    np.testing.assert_allclose(marginal.score_samples(frame[["c", "a"]]), expected)
    assert expected[0] + conditional.score(row[["b"]]) == pytest.approx(fit.score(row))
    assert conditional.weights_ @ conditional.means_[:, 0] == pytest.approx(fit.impute(row.assign(b=np.nan)).b[0])

    for derived, X in ((marginal, frame[["c", "a"]]), (conditional, frame[["b"]])):
        derived.save(tmp_path / "derived.json")
        np.testing.assert_array_equal(load(tmp_path / "derived.json").predict_cluster(X), derived.predict_cluster(X))
        np.testing.assert_allclose(
            derived.to_torch().log_prob(torch.tensor(X.to_numpy())), derived.score_samples(X), atol=1e-6
        )
        assert derived.sample(5)[0].shape == (5, X.shape[1]) and derived.per_cluster().to_sklearn()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.marginal(["z"]), "no column 'z'"),
        (lambda fit: fit.marginal([0, -3]), "only once"),
        (lambda fit: fit.condition({0: 1, 1: 1, 2: 1}), "Every column"),
        (lambda fit: fit.condition({0: np.nan}), "NaN"),
    ],
)
def test_mistakes_are_named(blobs, call, message):
    with pytest.raises(ValueError, match=message):
        call(SpadesMixture(1).fit(blobs.X))
