"""Blended covariances: their arithmetic against naive references, and the many-column inputs that they are for."""

import json

import numpy as np
import pytest
import torch
from scipy import special, stats
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from experiments.yardstick import Yardstick
from spades_torch import SpadesMixture, load, nn
from spades_torch.blending.members import Members
from spades_torch.blending.moves import _beyond_the_best_cut
from spades_torch.blending.partition import Partition
from spades_torch.blending.points import Points
from spades_torch.blending.spectra import Blend, Spectra
from spades_torch.em.criterion import Criterion
from spades_torch.em.forms import spikes
from spades_torch.em.rows import Rows
from spades_torch.notices import OutlierWarning, PileWarning


def patches(d, k=6, each=40, seed=0):
    """Groups with a correlation that all share, and a few long directions of their own."""
    r, y = np.random.default_rng(seed), np.arange(k * each) % k
    centres, shared = 3 * r.normal(size=(k, d)), np.eye(d) + 0.5 * r.normal(size=(d, d)) / np.sqrt(d)
    own = r.normal(size=(k, d, d)) * 0.8 ** np.arange(d)[:, None] * 4 / np.sqrt(d)

    def draw():
        return (
            centres[y] + np.einsum("ni,nij->nj", r.normal(size=(len(y), d)), own[y]) + r.normal(size=(len(y), d))
        ) @ shared

    return draw(), y, draw()


@pytest.fixture(scope="module", params=[12, 60])
def blend(request):
    X, y, _ = patches(request.param)
    X = np.c_[X, np.full(len(X), 7.0)] * np.geomspace(1e-2, 1e3, X.shape[1] + 1)
    return X, y, SpadesMixture(covariance_type="blended", n_clusters=6).fit(X)


def log_density(fit, X, columns=slice(None)):
    widths = np.sqrt(fit.covariances_[0].diagonal())[columns]
    parts = [
        stats.multivariate_normal.logpdf(
            (X - mean[columns]) / widths, cov=matrix[columns][:, columns] / np.outer(widths, widths)
        )
        for mean, matrix in zip(fit.means_, fit.covariances_)
    ]
    return special.logsumexp(parts, 0, b=fit.weights_[:, None]) - np.log(widths).sum()


def test_the_evidence_is_the_product_of_each_rows_prediction():
    rows, blend = np.random.default_rng(0).normal(size=(5, 8)) * np.arange(1, 9), Blend(3.0, 20.0)
    spectra = Spectra(np.linalg.eigvalsh(rows @ rows.T)[None, ::-1], np.array([5.0]), 8)
    scatter, total = spectra.prior_scatters(blend)[0] * np.eye(8), 0
    for seen, row in enumerate(rows):
        total += stats.multivariate_t.logpdf(row, shape=scatter / (blend.rows + 2 + seen), df=blend.rows + 2 + seen)
        scatter += np.outer(row, row)
    assert spectra.misfits(blend)[0] == pytest.approx(-2 * total)


@pytest.mark.parametrize("prior_rows", [5, 60])
def test_the_data_choose_how_much_is_shared(prior_rows):
    r, d = np.random.default_rng(0), 10
    truths = stats.invwishart.rvs(prior_rows + d + 1, prior_rows * np.eye(d), 200, r)
    rows = r.normal(size=(200, 30, d)) @ np.linalg.cholesky(truths).transpose(0, 2, 1)
    spectra = Spectra(np.linalg.svd(rows, compute_uv=False) ** 2, np.full(200, 30.0), d)
    assert 1 / 1.6 < spectra.best_blend().rows / prior_rows < 1.6


@pytest.mark.parametrize("each", [9, 40])
def test_a_row_is_judged_by_a_component_that_was_fitted_without_it(each):
    X, y, _ = patches(14, 4, each)
    points = Points(Rows.of(torch.tensor(X)), np.full(14, 1e-12), Criterion("bic", len(X)))
    found = Partition.afresh(points, Members.labelled(torch.tensor(y)))
    white, priors = found.pooled.shared.whiten(X), found.scatters.spectra.prior_scatters(found.blend)
    for k, i in [(0, 0), (1, 0), (2, 6)]:
        others = white[(y == k) & (np.arange(len(X)) != i)]
        centred, m = others - others.mean(0), len(others)
        shape, df = (priors[k] * np.eye(14) + centred.T @ centred) * (1 + 1 / m), found.blend.rows + m + 1
        expected = stats.multivariate_t.logpdf(white[i], others.mean(0), shape / df, df) + np.log(m / len(X))
        assert found.predictions()[k, i] == pytest.approx(expected - found.pooled.shared.log_determinant / 2, abs=0.02)


def test_the_density_is_that_of_its_matrices(blend):
    X, y, fit = blend
    assert fit.covariance_type_ == "blended" and adjusted_rand_score(y, fit.predict_cluster(X)) > 0.95
    np.testing.assert_allclose(fit.score_samples(X), log_density(fit, X), rtol=1e-8)
    assert fit.bic(X) == pytest.approx(fit.candidates_.score[0])


def test_gaps_marginals_and_conditionals_are_exact(blend):
    X, _, fit = blend
    gappy = X[:20].copy()
    gappy[:, 5:] = np.nan
    np.testing.assert_allclose(fit.score_samples(gappy), log_density(fit, X[:20, :5], slice(5)), rtol=1e-7)
    given = fit.condition(dict(enumerate(X[0, :5])))
    whole = fit.marginal(range(5)).score_samples(X[:1, :5]) + given.score_samples(X[:1, 5:])
    np.testing.assert_allclose(whole, fit.score_samples(X[:1]), rtol=1e-7)
    np.testing.assert_allclose(fit.impute(gappy)[0, 5:], given.weights_ @ given.means_, rtol=1e-6)


def test_draws_have_its_moments(blend):
    draws, components = blend[2].sample(60_000)
    white = np.linalg.solve(
        np.linalg.cholesky(blend[2].covariances_[0]), (draws[components == 0] - blend[2].means_[0]).T
    )
    np.testing.assert_allclose(np.cov(white), np.eye(len(white)), atol=0.08)


def test_the_receivers_get_it_as_full(blend):
    X, _, fit = blend
    rows, expected = torch.tensor(X), fit.score_samples(X)
    module = nn.GaussianMixture.from_fit(fit, dtype=torch.float64)
    for law in (fit.to_torch(), fit.to_zuko(dtype=torch.float64)(), module()):
        np.testing.assert_allclose(law.log_prob(rows).detach(), expected, rtol=1e-6)
    assert fit.to_sklearn().covariance_type == "full"


def test_its_questions_are_answered(blend):
    X, y, fit = blend
    clusters = fit.predict_cluster(X)
    found = fit.composition(X[y < 3])
    np.testing.assert_allclose(found.shares, np.bincount(clusters[y < 3], minlength=6) / 120, atol=0.02)
    runs = fit.bootstrap(X, 4)
    assert (runs.weights[:, 0] < fit.weights_).all() and (fit.weights_ < runs.weights[:, 1]).all()
    assert runs.stability.mean() > 0.8 and fit.with_clusters(2).per_cluster().n_components_ == 2


def test_it_is_saved_exactly_and_compactly(tmp_path):
    X, _, _ = patches(200, 12, 15)
    fit = SpadesMixture().fit(X)
    fit.save(path := tmp_path / "blend.json")
    assert fit.covariance_type_ == "blended" and path.stat().st_size < fit.covariances_.size * 1.2
    np.testing.assert_array_equal(load(path).score_samples(X), fit.score_samples(X))

    document = json.loads(path.read_text())
    document["compact"]["own_levels"] = document["compact"]["scale"]
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match="damaged: the parts of the blend"):
        load(path)


@pytest.mark.parametrize("d", [20, 48, 49, 100])
def test_it_wins_where_rows_are_few_at_any_width(d):
    X, _, held_out = patches(d)
    fit = SpadesMixture().fit(X)
    assert (fit.covariance_type_, fit.n_components_) == ("blended", 6)
    assert fit.score(held_out) > max(
        Yardstick.fit(X).score_samples(held_out).mean(), GaussianMixture(6, random_state=0).fit(X).score(held_out)
    )


def test_units_order_and_whole_weights_change_nothing():
    X, _, held_out = patches(30)
    fit, units = SpadesMixture().fit(X), np.geomspace(1e-4, 1e4, 30)
    moved = SpadesMixture().fit(X[::-1] * units + 5)
    np.testing.assert_allclose(moved.score_samples(held_out * units + 5), fit.score_samples(held_out), atol=1e-3)
    counts = np.arange(len(X)) % 3 + 1
    with pytest.warns(UserWarning, match="Copied rows"):
        weighted, repeated = SpadesMixture().fit(X, sample_weight=counts), SpadesMixture().fit(X.repeat(counts, 0))
    assert weighted.n_components_ == 6 and weighted.score(X) == pytest.approx(repeated.score(X))


@pytest.mark.parametrize("k", [1, 3, 9, 100])
def test_a_given_number_of_components(k):
    assert SpadesMixture(k, covariance_type="blended").fit(patches(20)[0]).n_components_ == k


def test_gaps_cost_little():
    X, y, held_out = patches(d := 60, each=80)
    fit = SpadesMixture().fit(np.where(np.random.default_rng(0).random(X.shape) < 0.15, np.nan, X))
    assert fit.covariance_type_ == "blended" and adjusted_rand_score(y, fit.predict(X)) > 0.95
    assert fit.score(held_out) > SpadesMixture().fit(X).score(held_out) - 0.05 * d


def test_a_warp_a_pile_and_a_grid():
    X, y, _ = patches(60)
    X[:, 0], X[:, 1], X[:, 2] = np.exp(X[:, 0]), X[:, 1].clip(np.quantile(X[:, 1], 0.2)), y % 2
    with pytest.warns(PileWarning, match="column 1"):
        fit = SpadesMixture(covariance_type="blended", warp={0: "log"}).fit(X)
    assert adjusted_rand_score(y, fit.predict(X)) > 0.95 and fit.covariances_[:, 2, 2].min() > 0.1


def test_more_rows_than_the_search_holds():
    X, y, held_out = patches(60, each=400)
    fit = SpadesMixture(covariance_type="blended", sample_size=600).fit(X)
    assert fit.n_iter_ > 1 and fit.converged_ and adjusted_rand_score(y, fit.predict(held_out)) > 0.99
    np.testing.assert_allclose(fit.means_[fit.predict(X[:1])[0]], X[y == 0].mean(0), atol=1e-3)


@pytest.mark.parametrize(("sizes", "unit"), [(10, True), (np.geomspace(5, 40, 100).astype(int), False)])
def test_a_hundred_small_groups(sizes, unit):
    r, y = np.random.default_rng(0), np.repeat(np.arange(100), sizes)
    X = r.normal(size=(100, 256))[y] + 0.8 * r.normal(size=(len(y), 256))
    X /= np.linalg.norm(X, axis=1, keepdims=True) if unit else 1
    fit = SpadesMixture().fit(X)
    assert fit.n_components_ == 100 and adjusted_rand_score(y, fit.predict(X)) == 1
    assert adjusted_rand_score(y, fit.predict_cluster(X)) > 0.95


def test_ten_groups_of_ten_rows():
    r, y = np.random.default_rng(0), np.repeat(np.arange(10), 10)
    fit = SpadesMixture().fit(r.normal(size=(10, 128))[y] + r.normal(size=(100, 128)))
    assert fit.n_components_ == fit.n_clusters_ == 10


def test_sparse_counts_of_three_cell_types():
    r, y = np.random.default_rng(0), np.arange(900) % 3
    rates = r.lognormal(-1, 1.3, 300) * np.where(r.random((3, 300)) < 0.08, 4, 1)
    counts = r.poisson(rates[y] * r.lognormal(0, 0.45, (900, 1)))
    X = np.log1p(counts / counts.sum(1, keepdims=True) * 1e4)
    fit = SpadesMixture().fit(X)
    assert fit.n_components_ == fit.n_clusters_ == 3 and adjusted_rand_score(y, fit.predict(X)) > 0.95


@pytest.mark.parametrize("kind", ["auto", "low_rank", "blended"])
def test_faint_noise_keeps_its_density(kind):
    r, y = np.random.default_rng(0), np.arange(3000) % 3
    X = (6 * np.eye(3)[y] + r.normal(size=(3000, 3))) @ r.normal(size=(3, 120)) + 0.01 * r.normal(size=(3000, 120))
    fit, peer = SpadesMixture(covariance_type=kind).fit(X[:2000]), GaussianMixture(3, random_state=0).fit(X[:2000])
    assert fit.n_components_ == 3 and fit.score(X[2000:]) > peer.score(X[2000:])


def test_wide_rows_are_a_component_and_no_outliers():
    r = np.random.default_rng(0)
    X = r.normal(size=(100, 30)) + 8 * np.eye(30)[np.arange(100) % 2]
    X[:18] += 12 * np.eye(30)[2:20] + 2 * r.normal(size=(18, 30))
    assert SpadesMixture().fit(X).n_outliers_ <= 18 / 4


def test_haste_changes_only_the_distances_of_far_components(monkeypatch):
    X, y, _ = patches(60, 20, 15)
    points = Points(Rows.of(torch.tensor(X)), np.full(60, 1e-12), Criterion("bic", len(X)))
    found = Partition.afresh(points, Members.labelled(torch.tensor(y)))
    rows, means = points.white(found.pooled.shared), torch.tensor(found.scatters.means)
    monkeypatch.setattr(spikes, "_AFFORDABLE", 0)
    exact, hasty = found.spikes.distances(rows, means), found.spikes.distances(rows, means, hasty=True)
    torch.testing.assert_close(hasty.amin(0), exact.amin(0), rtol=1e-5, atol=0)  # it is in single precision
    assert (hasty > exact - 1e-3).all() and (hasty > exact + 1).any()


@pytest.mark.parametrize("d, k, factor, seed", [(49, 3, 0.7, 1), (49, 3, 0.7, 2), (100, 4, 0.5, 3)])
def test_a_factor_that_all_groups_share_neither_slices_nor_hides_them(d, k, factor, seed):
    r, labels = np.random.default_rng(seed), np.arange(300 * k) % k
    X = r.normal(size=(300 * k, d)) + 7 * np.eye(k, d)[labels] + factor * r.normal(size=(300 * k, 1))
    fit = SpadesMixture().fit(X)
    assert fit.n_components_ == k and adjusted_rand_score(labels, fit.predict(X)) > 0.99


@pytest.mark.parametrize("d", [40, 200])
@pytest.mark.parametrize("bend", [lambda z: z % 1, lambda z: np.tanh(2 * z)], ids=["uniform", "saturated"])
def test_rows_that_fill_their_box_are_no_outliers(d, bend):
    X = bend(np.random.default_rng(0).normal(size=(1200, d)))
    X[0] = 50
    with pytest.warns(OutlierWarning, match="1 row"):
        fit = SpadesMixture().fit(X)
    assert (
        np.flatnonzero(fit.is_outlier(X)).tolist() == [0] and fit.n_clusters_ <= 2
    )  # a saturated column has two modes
    np.testing.assert_allclose(fit.weights_ @ fit.means_, X[1:].mean(0), atol=1e-3)


def test_rounding_lets_no_cut_leave_just_two_rows():
    r = np.random.default_rng(0)
    places = np.c_[r.normal(size=(500, 12)), np.tile([50.0, 51.0], (500, 1))]
    mass = np.c_[r.random((500, 12)), np.ones((500, 2))]
    places -= np.average(places, 1, mass, keepdims=True)
    beyond = _beyond_the_best_cut(torch.tensor(places), torch.tensor(mass))
    assert (beyond.sum(1) > 2).all()


def test_the_noise_beside_long_directions_of_a_components_own_is_not_overrated():
    r, d, noise = np.random.default_rng(0), 30, 0.01
    y, axes, means = r.integers(4, size=900), r.normal(size=(4, 3, d)), r.normal(size=(4, d))
    X = means[y] + (r.normal(size=(900, 1, 3)) @ axes[y])[:, 0] + noise * r.normal(size=(900, d))
    laws = [stats.multivariate_normal(mean, own.T @ own + noise**2 * np.eye(d)) for mean, own in zip(means, axes)]
    truth = np.logaddexp.reduce([law.logpdf(X[400:]) - np.log(4) for law in laws]).mean()
    fit = SpadesMixture().fit(X[:400])
    assert fit.n_components_ == 4 and fit.score(X[400:]) > truth - 0.05 * d
