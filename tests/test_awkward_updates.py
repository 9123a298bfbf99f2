"""Updates of tables whose columns are constant, nearly so, or computed from each other."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from spades_torch import SpadesMixture
from spades_torch.em.forms import Blended
from spades_torch.em.forms.spikes import Spikes

pytestmark = pytest.mark.filterwarnings("ignore::spades_torch.notices.FitWarning")
FURTHER_COLUMNS = {
    "constant": lambda X: np.c_[0 * X[:, 0], 0 * X[:, 0] + 0.1],
    "rarely not zero": lambda X: X[:, :2] * (np.arange(len(X)) % 97 == 0)[:, None],
    "computed": lambda X: np.c_[X[:, :3].sum(1), X[:, 4] - X[:, 5]],
}


@pytest.mark.parametrize("kind", FURTHER_COLUMNS)
def test_such_columns_leave_the_clusters_and_the_covariances_whole(kind):
    r, labels = np.random.default_rng(0), np.arange(1500) % 4
    noise = r.normal(size=(1500, 10)) * r.uniform(0.5, 1.5, (4, 10))[labels] * r.lognormal(0, 0.3, (1500, 1))
    X = (3 * r.normal(size=(4, 10))[labels] + noise) @ r.normal(size=(10, 10))
    X, fit = np.c_[X, FURTHER_COLUMNS[kind](X)], SpadesMixture()
    for batch in np.split(X[:1200], 4):
        fit.partial_fit(batch)

    assert adjusted_rand_score(labels, fit.predict_cluster(X)) > 0.95
    assert 0.02 < (fit.typicality(X[1200:]) < 0.05).mean() < 0.1
    widths = np.sqrt(fit.covariances_.diagonal(axis1=1, axis2=2))
    assert np.linalg.eigvalsh(fit.covariances_ / widths[:, None] / widths[..., None]).min() > 1e-9


def test_a_blend_that_is_too_narrow_for_float64_still_gives_matrices():
    shared = Spikes(np.array([1e-20]), np.array([2]), np.ones(2), np.linalg.qr(np.ones((3, 3)) + np.eye(3))[0][:2])
    form = Blended(np.ones(3), shared, Spikes.identity(3), np.zeros(3))
    variances = np.linalg.eigvalsh(form.matrices(form.covariances)[0])
    assert 1e-13 < variances[0] < 1e-10
    np.testing.assert_allclose(variances[1:], 1, 1e-4)
