import numpy as np
import pytest
from torch.utils.data import DataLoader

from experiments import messy
from spades_torch import SpadesMixture
from spades_torch.notices import EvidenceWarning


def pair(gap, seed, n=400):
    return np.random.default_rng(seed).normal(size=(n, 2)) + gap * np.eye(2, 2, -1)[np.arange(n) % 2]


def test_intervals_of_clear_groups_are_the_textbooks():
    X = pair(10, 0, 2000)
    fit = SpadesMixture().fit(X)
    found = fit.bootstrap(X, 200)
    assert found.n_components[2] > 0.95 and found.n_clusters[2] > 0.95 and found.stability.min() > 0.98
    assert found.weights.shape == (2, 2) and found.means.shape == (2, 2, 2)
    np.testing.assert_allclose(np.diff(found.weights), 2 * 1.96 * 0.5 / 2000**0.5, rtol=0.15)
    np.testing.assert_allclose(np.diff(found.means), 2 * 1.96 / 1000**0.5, rtol=0.15)
    np.testing.assert_allclose(found.means.mean(-1), fit.means_)


def test_doubt_about_k_is_that_between_fresh_samples():
    samples = [pair(2.3, seed) for seed in range(24)]
    fits = [SpadesMixture().fit(X) for X in samples]
    shares = np.array([fit.bootstrap(X, 12).n_components.get(2, 0) for fit, X in zip(fits, samples)])
    assert shares.mean() == pytest.approx(np.mean([fit.n_components_ == 2 for fit in fits]), abs=0.2)
    assert ((shares > 0.1) & (shares < 0.9)).mean() > 0.2


@pytest.mark.filterwarnings("ignore::spades_torch.notices.FitWarning")
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("gaps", {}),
        ("lognormal", {"warp": "log"}),
        ("factors", {}),
        ("repeats", {}),
        ("clipped", {}),
        ("flat", {"sample_size": 200}),
    ],
)
def test_it_works_on_whatever_fit_does(kind, options):
    X = messy.case(kind, 3, 3, 1500, 0).X
    fit = SpadesMixture(**options).fit(X)
    found = fit.bootstrap(DataLoader(X, 500, shuffle=True), 6)
    assert found.n_clusters.idxmax() == 3 and found.stability.min() > 0.8 and np.isfinite(found.means).all()


def test_a_fixed_k_stays_and_other_data_are_noticed(B, capsys):
    fit = SpadesMixture(3, verbose=True).fit(B)
    assert fit.bootstrap(B, 5).n_components.to_dict() == {3: 1.0} and "run 5 of 5" in capsys.readouterr().err
    with pytest.warns(EvidenceWarning, match="given to fit"):
        fit.bootstrap(B[::3], 2)
