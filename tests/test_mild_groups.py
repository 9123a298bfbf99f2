"""New groups whose rows, one by one, are not strange enough to stand out."""

import numpy as np
import pytest

from experiments import messy
from spades_torch import SpadesMixture, load
from spades_torch.updating.excess import strange_tail
from spades_torch.updating.lineage import without_splinters

pytestmark = pytest.mark.filterwarnings("ignore::spades_torch.notices.FitWarning")


def test_the_tail_is_empty_for_ordinary_rows_and_holds_a_mild_group():
    r = np.random.default_rng(0)
    assert np.mean([strange_tail(r.random(300), np.ones(300)).any() for _ in range(300)]) < 0.02
    typicality = np.r_[r.uniform(0.01, 0.05, 100), r.random(900)]
    tail = strange_tail(typicality, np.ones(1000))
    assert tail[:100].mean() > 0.9 and typicality[tail].max() < 0.08
    weights = r.integers(1, 4, 1000)
    assert np.array_equal(
        strange_tail(typicality.repeat(weights), np.ones(weights.sum())),
        strange_tail(typicality, weights).repeat(weights),
    )


@pytest.mark.parametrize("gaps, freeze", [(0, False), (0.03, False), (0, True)])
def test_a_mild_group_beside_an_old_one_is_new_to_a_plain_fit(gaps, freeze, tmp_path):
    r, centres = np.random.default_rng(0), 7 * np.eye(5, 20)
    centres[4] = centres[0] + 3.5 * np.eye(20)[5]
    old, new = (centres[np.arange(n) % k] + r.normal(size=(n, 20)) for n, k in ((4000, 4), (800, 5)))
    SpadesMixture().fit(old).save(tmp_path / "old.json")
    fit = load(tmp_path / "old.json")
    labels = fit.predict_cluster(old)
    assert np.median(fit.typicality(new[4::5])) > 0.03
    fit.partial_fit(np.where(r.random(new.shape) < gaps, np.nan, new), freeze=freeze)
    assert fit.n_clusters_ == 5 and (fit.predict_cluster(new[4::5]) == 4).mean() > 0.7
    assert (fit.predict_cluster(old) == labels).mean() > 0.99


@pytest.mark.parametrize("kind", ["skewed", "flat", "heavy"])
def test_a_cluster_of_many_components_may_swell_or_shift(kind):
    data = messy.case(kind, 2, 4, 6000, 1)
    old, new = np.split(data.X, [4500])
    own = data.labels[4500:] == np.bincount(data.labels).argmax()
    swollen = new[own | (np.arange(len(new)) % 4 == 0)]
    for batch in (swollen, new + own[:, None] * new[own].std(0) * [1, 0]):
        assert SpadesMixture().fit(old).partial_fit(batch).n_clusters_ == 4


def test_a_doubtful_newcomer_joins_a_near_one_and_sure_ones_stay_apart():
    labels, groups = np.array([0, 1, 2, 3, 4, 5]), np.array([0, 1, 0, 0, 0, 1])
    sure = np.array([True, True, True, False, True, False])
    assert without_splinters(labels, 2, sure, groups).tolist() == [0, 1, 2, 2, 4, 5]
