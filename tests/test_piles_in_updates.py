"""Limits that only later rows reach, and the depths of censored values from one batch to the next."""

import warnings

import numpy as np
import pytest

from experiments import messy
from spades_torch import SpadesMixture, load
from spades_torch.notices import PileWarning

pytestmark = pytest.mark.filterwarnings("ignore::spades_torch.notices.FitWarning")
CENTRES, LIMIT = np.array([[0.0, 0], [0, 9], [9, 4]]), 9.3  # the instrument cuts off 38% of the last group


@pytest.fixture
def rows():
    r = np.random.default_rng(0)
    return lambda n, groups: (CENTRES[np.resize(groups, n)] + r.normal(size=(n, 2))).clip(max=[LIMIT, np.inf])


@pytest.mark.parametrize(("start", "warp"), [("fit", "log"), ("partial_fit", None)])
def test_a_late_group_on_a_limit_is_censored_and_makes_no_spike(rows, start, warp, tmp_path):
    recorded = np.exp if warp else np.asarray
    fit = getattr(SpadesMixture(warp=warp), start)(recorded(rows(1000, [0, 1])))
    with pytest.warns(PileWarning, match=f"upper limit {recorded(LIMIT):.6g}"):
        fit.partial_fit(recorded(rows(900, [0, 1, 2])))
    fit.save(tmp_path / "m.json")
    fit = load(tmp_path / "m.json")
    with warnings.catch_warnings(action="error", category=PileWarning):  # it is named once
        for _ in range(3):
            fit.partial_fit(recorded(rows(900, [0, 1, 2])))

    assert fit.n_clusters_ == 3 and (fit.predict_cluster(recorded(rows(500, [2]))) == 2).all()
    own = fit.clusters_ == 2
    np.testing.assert_allclose(np.average(fit.means_[own], 0, fit.weights_[own]), CENTRES[2], atol=0.2)
    assert fit._model.mixture.variances.min() > 0.5
    assert fit.sample(2000)[0][:, 0].max() == pytest.approx(recorded(LIMIT))


def test_weights_and_gaps_do_not_hide_a_late_pile(rows):
    X = rows(600, [0, 1, 2])
    X[::5, 1] = np.nan
    with pytest.warns(PileWarning, match="upper limit 9.3"):
        SpadesMixture().fit(rows(600, [0, 1])).partial_fit(X, sample_weight=np.resize([0.5, 1.5], 600))


def test_among_copied_rows_those_of_the_last_are_no_pile(rows):
    X, copies = rows(300, [0, 1]), np.random.default_rng(0).geometric(0.3, 300)
    copies[X[:, 0].argmax()] = 60
    assert not SpadesMixture().fit(rows(600, [0, 1])).partial_fit(X.repeat(copies, 0))._model.piles


def test_a_known_point_mass_stays_one_when_a_batch_ends_on_it():
    known = SpadesMixture.from_components([1, 4], [[0], [2]], [1e-6, 1])
    values = np.random.default_rng(0).normal(2, 1, 400)
    known.partial_fit(np.r_[np.zeros(100), values[values > 0]][:, None])
    assert known.weights_[known.covariances_.ravel() < 1e-3].sum() == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize("batch", [20, 600])
def test_the_zeros_of_a_sparse_table_are_no_pile_in_any_batch(batch):
    r = np.random.default_rng(0)
    X = r.gamma(1, size=(1200, 40)) * (r.random((1200, 40)) < 0.4)
    assert not SpadesMixture().fit(X[:600]).partial_fit(X[600:][:batch])._model.piles


def test_old_censored_rows_do_not_turn_into_a_new_group(tmp_path):
    data, path = messy.case("clipped", 2, 5, 3000, 198), tmp_path / "m.json"
    late = data.labels == data.labels[data.X[:, 1].argmin()]
    first = data.X[:500][~late[:500]]
    SpadesMixture().partial_fit(first).save(path)
    before = load(path).predict_cluster(first)
    for batch in np.split(data.X[500:], 5):
        load(path).partial_fit(batch).save(path)

    fit = load(path)
    assert fit.n_clusters_ == 5 and (fit.predict_cluster(first) == before).mean() > 0.97
    assert 0.02 < (fit.typicality(data.X) < 0.05).mean() < 0.08


def test_a_saved_fit_remembers_how_its_depths_were_drawn(rows, tmp_path):
    SpadesMixture().fit(rows(900, [0, 1, 2])).with_clusters(2).save(path := tmp_path / "m.json")
    assert load(path).partial_fit(rows(300, [0, 1, 2]))._model.memory.guided is True
    path.write_text(path.read_text().replace('"guided": true', '"guided": "yes"'))
    with pytest.raises(ValueError, match="'guided' must be"):
        load(path)
