"""Updates of tables whose columns are constant, nearly so, or computed from each other."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from spades_torch import SpadesMixture
from spades_torch.em.forms import Blended
from spades_torch.em.forms.spikes import Spikes
from spades_torch.notices import FitWarning

pytestmark = pytest.mark.filterwarnings("ignore::spades_torch.notices.FitWarning")
FURTHER_COLUMNS = {
    "constant": lambda X: np.c_[0 * X[:, 0], 0 * X[:, 0] + 0.1],
    "rarely not zero": lambda X: X[:, :2] * (np.arange(len(X)) % 97 == 0)[:, None],
    "computed": lambda X: np.c_[X[:, :3].sum(1), X[:, 4] - X[:, 5]],
}


@pytest.mark.parametrize(("kind", "start"), [*((kind, "partial_fit") for kind in FURTHER_COLUMNS), ("computed", "fit")])
def test_such_columns_leave_the_clusters_and_the_covariances_whole(kind, start):
    r, labels = np.random.default_rng(0), np.arange(1500) % 4
    noise = r.normal(size=(1500, 10)) * r.uniform(0.5, 1.5, (4, 10))[labels] * r.lognormal(0, 0.3, (1500, 1))
    X = (3 * r.normal(size=(4, 10))[labels] + noise) @ r.normal(size=(10, 10))
    X = np.c_[X, FURTHER_COLUMNS[kind](X)]
    fit = getattr(SpadesMixture(), start)(X[:300])
    for batch in np.split(X[300:1200], 3):
        fit.partial_fit(batch)

    assert adjusted_rand_score(labels, fit.predict_cluster(X)) > 0.95
    assert 0.02 < (fit.typicality(X[1200:]) < 0.05).mean() < 0.1
    widths = np.sqrt(fit.covariances_.diagonal(axis1=1, axis2=2))
    assert np.linalg.eigvalsh(fit.covariances_ / widths[:, None] / widths[..., None]).min() > 1e-9


def test_draws_do_not_hide_a_grid_from_the_search():
    X = np.random.default_rng(0).normal(0, 0.8, (4000, 2)).round()
    assert SpadesMixture().fit(X[:1000]).partial_fit(X[1000:])._model.mixture.variances.min() > 0.25


@pytest.mark.parametrize("start", ["fit", "partial_fit"])
def test_a_total_of_a_censored_column_makes_no_new_cluster(start):
    r = np.random.default_rng(0)
    X = (7 * np.eye(2, 3)[r.integers(2, size=2400)] + r.normal(size=(2400, 3))).clip([-0.5, -np.inf, -np.inf])
    first, *later = np.split(np.c_[X, X.sum(1)], 3)
    fit = getattr(SpadesMixture(), start)(first)
    assert [fit.partial_fit(batch).n_clusters_ for batch in later] == [2, 2]


def test_a_blend_that_is_too_narrow_for_float64_still_gives_matrices():
    shared = Spikes(np.array([1e-20]), np.array([2]), np.ones(2), np.linalg.qr(np.ones((3, 3)) + np.eye(3))[0][:2])
    form = Blended(np.ones(3), shared, Spikes.identity(3), np.zeros(3))
    variances = np.linalg.eigvalsh(form.matrices(form.covariances)[0])
    assert 1e-13 < variances[0] < 1e-10
    np.testing.assert_allclose(variances[1:], 1, 1e-4)


@pytest.mark.parametrize("fill, count", [(1e4, 1), (9.97e36, 1), (9.97e36, 7)])
@pytest.mark.parametrize("begin", ["fit", "partial_fit"])
def test_rows_with_fill_values_neither_hide_a_new_group_nor_join_it(begin, fill, count):
    r, centres = np.random.default_rng(0), np.array([[0], [8], [-8]])
    old, new = (centres[np.arange(n) % k] + r.normal(size=(n, 10)) for n, k in ((400, 2), (120, 3)))
    new[np.arange(count), np.arange(count)] = fill
    fit = getattr(SpadesMixture(), begin)(old).partial_fit(new)
    assert fit.n_clusters_ == 3
    np.testing.assert_allclose(np.sort(fit.means_, 0), np.sort(centres, 0).repeat(10, 1), atol=0.6)


def test_an_update_says_once_that_many_rows_have_a_fill_value():
    X = np.random.default_rng(0).normal(size=(900, 4))
    X[300::5, 2] = 9.97e36
    fit = SpadesMixture().fit(X[:300])
    with pytest.warns(FitWarning, match="as in column 2") as caught:
        fit.partial_fit(X[300:600]).partial_fit(X[600:])
    assert sum(w.category is FitWarning for w in caught) == 1
