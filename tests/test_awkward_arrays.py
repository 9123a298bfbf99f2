import numpy as np
import pandas as pd
import pytest
from torch.utils.data import DataLoader

from experiments.mixtures import Shape, case
from spades_torch import SpadesMixture


def fit(X, sample_weight=None, **options):
    found = SpadesMixture(**options).fit(X, sample_weight=sample_weight)
    widths = np.sqrt(found.covariances_.diagonal(axis1=1, axis2=2))
    assert np.isfinite(found.means_).all() and found.weights_.sum() == pytest.approx(1)
    assert np.linalg.eigvalsh(found.covariances_ / widths[:, None] / widths[..., None]).min() > 0
    return found


def has_b(found, column=0, at=(-3, 3)):
    for centre in at:
        k = np.abs(found.means_[:, column] - centre).argmin()
        assert found.means_[k, column] == pytest.approx(centre, abs=0.25)
        assert found.covariances_[k, column, column] ** 0.5 == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("unit", [1e-100, 1e-6, 1e6, 1e100])
def test_units(B, unit):
    plain, scaled = fit(B), fit(B * unit)
    np.testing.assert_allclose(scaled.weights_, plain.weights_, rtol=1e-6)
    np.testing.assert_allclose(scaled.means_ / unit, plain.means_, rtol=1e-6)
    np.testing.assert_allclose(scaled.covariances_ / unit**2, plain.covariances_, rtol=1e-6)
    np.testing.assert_allclose(
        scaled.to_sklearn().fit(B * unit).covariances_ / unit**2, plain.covariances_[0], rtol=1e-3
    )


def test_single_precision_with_an_offset(B):
    np.testing.assert_allclose(fit((B + 1e4).astype("float32")).means_ - 1e4, fit(B).means_, atol=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_shift_scale_and_order_change_nothing(seed):
    r = np.random.default_rng(seed)
    d, k = r.integers(1, 6), r.integers(1, 7)
    X = case(Shape(d, k, 200 * k, 5, "uneven"), seed).X
    scale, shift, columns = 10 ** r.uniform(-5, 5), r.normal(size=d) * 100, r.permutation(d)
    plain, moved = fit(X), fit(((X + shift) * scale)[r.permutation(len(X))][:, columns])
    means = moved.means_[:, columns.argsort()] / scale - shift
    np.testing.assert_allclose(means[means[:, 0].argsort()], plain.means_, atol=1e-2)
    np.testing.assert_array_equal(fit(X[r.permutation(len(X))]).means_, plain.means_)


@pytest.mark.filterwarnings("ignore:Outliers")
@pytest.mark.parametrize("seed", range(24))
def test_any_mess_gives_a_finite_positive_definite_fit(seed):
    r = np.random.default_rng(seed)
    n, d = r.choice([2, 3, 5, 12, 40, 300]), r.choice([1, 2, 3, 8, 30])
    kinds = [r.normal, r.standard_cauchy, lambda size: r.poisson(1, size), lambda size: r.lognormal(0, 3, size)]
    X = np.stack([kinds[r.integers(4)](size=n) * 10 ** r.uniform(-8, 8) for _ in range(d)], 1)
    X[0] += X.std(0) + 1e-8
    if d > 1 and seed % 3 == 0:
        X[:, -1] = r.choice([0, 2]) * X[:, 0]
    if seed % 4 == 0:
        X[1 : n // 2] = X[-1]
    kind = r.choice(["auto", "auto", "full", "tied", "diag", "spherical"])
    assert np.isfinite(
        fit(X, covariance_type=str(kind), n_components=2 if seed % 5 == 0 else None).score_samples(X)
    ).all()


@pytest.mark.parametrize(("n", "step"), [(300, 1), (300, 0.5), (30_000, 1), (500_000, 1), (3000, 1.5)])
def test_rounded_data_get_no_spikes(n, step):
    X = np.random.default_rng(0).normal(size=(2 * n, 1)) + np.repeat([-3, 3], n)[:, None]
    assert fit(np.round(X / step) * step).n_components_ == 2


def test_counts_and_their_logarithms():
    X = np.random.default_rng(0).poisson(np.repeat([[3, 30], [25, 8]], 1000, 0))
    assert fit(X).n_clusters_ == fit(X[:, :1]).n_clusters_ == fit(np.log1p(X)).n_clusters_ == 2


@pytest.mark.parametrize("far", [[1e6], [40], [-9999, 1e30], [1.7e308]])
def test_far_rows_are_reported_and_change_nothing(B, far):
    X = np.r_[B, np.reshape(far, (-1, 1))]
    with pytest.warns(UserWarning, match=f"Outliers: {len(far)} row"):
        found = fit(X)
    assert found.n_components_ == 2 and np.flatnonzero(found.is_outlier(X)).tolist() == list(range(600, len(X)))
    assert np.isfinite(found.score_samples(X)).all()
    has_b(found)


@pytest.mark.parametrize(("value", "count"), [(-999, 5), (-999, 60), (99999, 900), (1e20, 30), (-2.5, 40)])
def test_a_sentinel_value_gets_its_own_component(B, value, count):
    found = fit(np.r_[B, np.full((count, 1), value)])
    assert found.n_components_ == 3
    assert found.weights_[found.covariances_.argmin()] == pytest.approx(count / (600 + count), abs=0.005)
    assert np.sort(found.covariances_.ravel())[1:] == pytest.approx(1, abs=0.25)


def test_point_masses(B):
    found = fit(np.r_[np.zeros((300, 1)), B + 10])
    assert found.n_components_ == 3 and abs(found.means_[0, 0]) < 1e-6 and found.covariances_[0, 0, 0] < 0.01
    has_b(found, at=(7, 13))
    np.testing.assert_allclose(fit(np.repeat([[0.0], [1.3], [7]], 50, 0)).means_.ravel(), [0, 1.3, 7], atol=1e-6)


@pytest.mark.parametrize("kind", ["auto", "full", "tied", "diag"])
def test_constant_and_collinear_columns(B, kind):
    others = [np.ones(600), np.full(600, 1e9)] + (
        [] if kind == "diag" else [2 * B, 5 - B / 3, (B / 7).astype("float32")]
    )
    for other in others:
        X = np.c_[B, other]
        found = fit(X, covariance_type=kind)
        assert found.n_components_ == found.n_clusters_ == 2 and not found.is_outlier(X).any()
        has_b(found)
        np.testing.assert_allclose(found.to_sklearn().fit(X).means_, found.means_, rtol=1e-2)


def test_few_rows_and_plain_noise():
    r = np.random.default_rng(0)
    assert [fit(r.normal(size=shape)).n_components_ for shape in ((40, 60), (2, 1), (2, 5), (600, 1), (100, 20))] == [
        1
    ] * 5
    assert fit(np.arange(5.0)[:, None] ** 2, n_components=5).n_components_ == 5


def test_a_cap_warns_only_when_it_binds(B):
    assert [fit(B, max_components=cap).n_components_ for cap in (2, 5, 20, 50)] == [2] * 4
    with pytest.warns(UserWarning, match="max_components=1"):
        assert fit(B, max_components=1).n_components_ == 1


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (np.empty((0, 2)), "no rows"),
        (np.ones((9, 2)), "all 9 rows are equal"),
        ([[1, 2], [3, np.nan]], "NaN in column 1, first in row 1"),
        (pd.DataFrame({"a": [1, 2], "b": [np.inf, 1]}), "infinity in column 'b'"),
        (pd.DataFrame({"a": pd.array([1, None], "Int64"), "b": [0.5, 1]}), "NaN in column 'a'"),
        (pd.DataFrame({"a": [1, 2], "b": ["x", "y"]}), "text in column 'b'"),
        (np.arange(5), "Reshape your data"),
        (np.eye(2, 5000), "limit is 4096"),
        (np.eye(3) * 1e200, "rescale"),
    ],
)
def test_bad_data_are_named(X, message):
    with pytest.raises(ValueError, match=message):
        SpadesMixture(missing="raise").fit(X)


def test_too_many_components_names_both_numbers(B):
    with pytest.raises(ValueError, match=r"40.*30"):
        fit(B[::20], n_components=40)


def test_weights(B):
    r = np.random.default_rng(0)
    counts, relative = r.integers(0, 4, 600), r.uniform(size=600) * np.repeat([1, 3], 300)
    np.testing.assert_allclose(fit(B, counts).means_, fit(B.repeat(counts, 0)).means_, rtol=1e-12)
    found = fit(B, relative / relative.sum())
    np.testing.assert_allclose(found.weights_, [0.25, 0.75], atol=0.03)
    np.testing.assert_allclose(found.means_, fit(B, relative * 1000.5).means_, rtol=1e-6)
    assert found._model.n == pytest.approx(relative.sum() ** 2 / (relative @ relative))
    for bad, message in ((-relative, "negative"), (relative[1:], "600 rows"), (0 * relative, "zero")):
        with pytest.raises(ValueError, match=message):
            fit(B, bad)


@pytest.mark.parametrize("size", [600, 599, 7])
def test_sorted_batches(B, size):
    np.testing.assert_array_equal(fit(DataLoader(np.sort(B, 0), size)).means_, fit(B).means_)
