"""A small `sample_size` sends modest data down the path that huge data take."""

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from experiments.mixtures import Shape, truth
from spades_torch import SpadesMixture


@pytest.fixture(scope="module")
def X():
    r = np.random.default_rng(3)
    source = truth(Shape(3, 5, 10**6, 7, "tilted"), r)
    return source._replace(weights=np.array([0.3, 0.3, 0.2, 0.199, 0.001])).draw(100_001, r)[0]


@pytest.fixture(scope="module")
def whole(X):
    return SpadesMixture(sample_size=3000).fit(X)


class Stream(IterableDataset):
    def __init__(self, items):
        self.items = items

    def __iter__(self):
        return iter(self.items)


def test_a_sample_keeps_a_rare_component_and_the_passes_reach_the_optimum(X, whole):
    assert whole.n_components_ == 5 and whole.n_iter_ > 2
    assert whole.weights_.min() == pytest.approx(0.001, rel=0.3)
    assert whole.score(X) == pytest.approx(whole.to_sklearn(tol=1e-8).fit(X).score(X), abs=1e-4)
    assert whole.candidates_.score.min() == pytest.approx(whole.bic(X), abs=0.1)


def test_every_source_and_order_gives_the_same_fit(X, whole, tmp_path):
    np.save(tmp_path / "x.npy", X)
    ordered = X[X[:, 0].argsort()]
    labelled = [(torch.tensor(part), torch.zeros(len(part))) for part in np.array_split(ordered, 7)]
    sources = [
        tmp_path / "x.npy",
        np.load(tmp_path / "x.npy", mmap_mode="r"),
        DataLoader(ordered, 9999),
        Stream(labelled),
    ]
    for source in sources:
        np.testing.assert_allclose(SpadesMixture(sample_size=3000).fit(source).means_, whole.means_, rtol=1e-9)
    np.testing.assert_array_equal(whole.predict(tmp_path / "x.npy"), whole.predict(X))


def test_data_sets_of_single_rows_and_weighted_batches(B):
    expected, w = SpadesMixture().fit(B).means_, np.arange(600) % 3
    for source in (TensorDataset(torch.tensor(B)), Stream(B), iter([B[:7], B[7:]])):
        np.testing.assert_array_equal(SpadesMixture().fit(source).means_, expected)
    weighted = SpadesMixture().fit(Stream([{"x": B, "sample_weight": w}]))
    np.testing.assert_array_equal(weighted.means_, SpadesMixture().fit(B, sample_weight=w).means_)


def test_a_point_mass_and_an_outlier_survive_sampling(X):
    with pytest.warns(UserWarning, match="Outliers: 1 row"):
        fit = SpadesMixture(sample_size=3000).fit(np.r_[X, X[:1].repeat(50_000, 0), [[1e9, 0, 0]]])
    assert fit.n_components_ == 6 and fit.weights_.max() == pytest.approx(1 / 3, abs=1e-3)


def test_a_light_component_in_its_neighbours_tail_is_found():
    r = np.random.default_rng(0)
    X = r.normal(size=(400_000, 6)) + 12 * (np.arange(400_000) % 2)[:, None]
    X[:400:2, 0] += 5
    assert np.sort(SpadesMixture(sample_size=4000).fit(X).weights_)[0] == pytest.approx(0.0005, rel=0.3)


def test_sampling_invents_no_components():
    X = np.random.default_rng(0).normal(size=(300_000, 2))
    assert SpadesMixture(sample_size=2000).fit(X).n_components_ == 1


def test_streams_that_lose_rows_are_reported(X):
    with pytest.raises(ValueError, match="can be restarted"):
        SpadesMixture(sample_size=3000).fit(iter([X]))
    with pytest.warns(UserWarning, match="drop_last"):
        SpadesMixture().fit(DataLoader(X[:100], 30, drop_last=True))
