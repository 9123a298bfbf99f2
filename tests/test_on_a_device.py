"""Fits, updates and the classifier on a pretended device, and on a real one if there is one."""

from contextlib import contextmanager, nullcontext

import numpy as np
import pytest
import torch
from pretended import PretendedDevice
from sklearn.metrics import adjusted_rand_score

from spades_torch import SpadesClassifier, SpadesMixture
from spades_torch.neighbours.graph import neighbours

pytestmark = pytest.mark.filterwarnings("ignore::spades_torch.notices.FitWarning")
REAL = pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device"))


@pytest.fixture(params=["pretended", REAL])
def device(request, monkeypatch):
    @contextmanager
    def enter():
        with monkeypatch.context() as patch, nullcontext() if request.param == "cuda" else PretendedDevice():
            patch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
            yield

    return enter


def table(d, n=450, seed=0):
    r, y = np.random.default_rng(seed), np.arange(n) % 3
    return 9 * np.eye(3)[y][:, np.arange(d) % 3] + r.standard_t(8, (n, d)) + 0.7 * r.normal(size=(n, 1)), y


def test_the_pretended_device_fails_where_a_real_one_would():
    with PretendedDevice():
        away = torch.ones(3).to("cuda")
        assert away.is_cuda and (away * torch.tensor(2.0))[torch.tensor([0])].cpu().numpy() == 2
        for fault in (
            away.numpy,
            lambda: away + torch.ones(3),
            lambda: torch.ones(3)[away.long()],
            lambda: away.median(0),
        ):
            with pytest.raises(AssertionError):
                fault()


@pytest.mark.parametrize(
    ("d", "gaps", "options"),
    [
        (2, 0, {"sample_size": 200}),
        (4, 0.05, {"warp": {3: "asinh"}, "covariance_type": "full"}),
        (30, 0, {"covariance_type": "blended"}),
        (60, 0.02, {"covariance_type": "low_rank"}),
    ],
)
def test_a_fit_and_its_update_are_those_of_the_cpu(device, d, gaps, options):
    X, y = table(d)
    X = torch.tensor(np.where(np.random.default_rng(1).random(X.shape) < gaps, np.nan, X.clip(-2 if gaps else -99)))
    expected = SpadesMixture(**options).partial_fit(X[:300]).partial_fit(X[300:]).partial_fit(X[:9] + 0.1)
    with device():
        rows = X.to("cuda")
        fit = SpadesMixture(**options).partial_fit(rows[:300]).partial_fit(rows[300:]).partial_fit(rows[:9] + 0.1)
        labels, score, typicality = fit.predict_cluster(rows), fit.score(rows), fit.typicality(rows)
    assert adjusted_rand_score(y, labels) > 0.85 and score == pytest.approx(expected.score(X), abs=0.02 * d)
    assert np.abs(typicality - expected.typicality(X)).mean() < 0.05


def test_the_classifier_is_that_of_the_cpu(device):
    X, y = table(6)
    X[::20, 4], given = np.nan, np.where(np.arange(450) < 30, y, -1)
    expected = SpadesClassifier(-1).fit(X, given).predict_proba(X)
    with device():
        rows = torch.tensor(X).to("cuda")
        found = SpadesClassifier(-1).fit(rows, given).predict_proba(rows)
    assert np.abs(found - expected).mean() < 0.01


def test_tf32_loses_no_neighbour_in_far_groups(device):
    points = torch.tensor(table(8)[0] + 30 * np.eye(3, 8)[np.arange(450) % 3]).float()
    expected = torch.cdist(points.double(), points.double()).topk(6, largest=False).indices[:, 1:]
    with device():
        found = neighbours(points.to("cuda"), 5).cpu()
    assert (found.sort().values == expected.sort().values).double().mean() > 0.99
