"""A hand-over is tested by what the user does next: the receiver's own `fit` and `sample`."""

from functools import cache

import numpy as np
import pytest
import torch

from spades_torch import SpadesMixture
from spades_torch.notices import HandOverWarning

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
STRUCTURES = ["full", "tied", "diag", "spherical", "tied_spherical", "low_rank"]
QUIET = {"enable_progress_bar": False, "logger": False, "accelerator": "cpu"}


@cache
def fitted(kind, d, offset):
    X = 10 * np.random.default_rng(0).normal(size=(400, d)) + 100 * (np.arange(400)[:, None] % 2) + offset
    return X, SpadesMixture(2, covariance_type=kind).fit(X)


def by_sklearn(fit, X):
    em = fit.to_sklearn().fit(X.numpy())
    return em.score(X.numpy()), em.sample(4000)[0]


def by_torch(fit, X):
    law = fit.to_torch(X.dtype)
    return law.log_prob(X).mean(), law.sample((4000,))


def by_pomegranate(fit, X):
    em = fit.to_pomegranate(X.dtype).fit(X)
    return em.log_probability(X).mean(), em.sample(4000)


def by_torchgmm(fit, X):
    em = fit.to_torchgmm(X.dtype, trainer_params=QUIET).fit(X)
    return -em.nll_, em.sample(4000)


def by_zuko(fit, X):
    flow = fit.to_zuko(dtype=X.dtype)
    flow().log_prob(X).mean().neg().backward()
    torch.optim.SGD(flow.parameters(), 1e-3).step()
    return flow().log_prob(X).mean().detach(), flow().sample((4000,))


@pytest.mark.parametrize("receiver", [by_sklearn, by_torch, by_pomegranate, by_torchgmm, by_zuko])
@pytest.mark.parametrize(("dtype", "offset"), [(torch.float32, 100_000), (torch.float64, 0)], ids=["single", "double"])
@pytest.mark.parametrize(
    ("kind", "d"), [(kind, d) for kind in STRUCTURES for d in (1, 3) if (kind, d) != ("low_rank", 1)]
)
def test_the_receiver_goes_on_and_samples(kind, d, offset, dtype, receiver):
    X, fit = fitted(kind, d, offset)
    torch.manual_seed(0)
    np.random.seed(0)
    score, draws = receiver(fit, torch.tensor(X, dtype=dtype))
    assert float(score) == pytest.approx(fit.score(X), abs=0.03)
    draws = np.asarray(draws, float) - offset
    np.testing.assert_allclose((draws - 100 * (draws.mean(1, keepdims=True) > 50)).std(0), 10, rtol=0.1)


@pytest.mark.parametrize(
    "spoil", [np.ones_like, lambda a: 2 * a, lambda a: np.where(np.arange(len(a)) % 5, a[::-1] ** 2 + 9, 0)]
)
def test_columns_without_width_get_a_warning(spoil):
    X = fitted("full", 3, 0)[0] / 100
    fit = SpadesMixture().fit(np.c_[X, spoil(X[:, 0])])
    for hand_over in (fit.to_pomegranate, fit.to_torchgmm):
        with pytest.warns(HandOverWarning, match="constant, collinear or sentinel"):
            hand_over()


@pytest.mark.filterwarnings("error::spades_torch.notices.HandOverWarning")
def test_unlike_units_get_no_warning():
    X = fitted("full", 3, 0)[0] * [1e-6, 1, 1e6]
    assert SpadesMixture().fit(X).to_pomegranate().fit(torch.tensor(X)).priors.isfinite().all()


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("kind", ["full", "diagonal", "spherical"])
@pytest.mark.parametrize("context", [0, 2])
def test_zuko_takes_its_own_options(kind, tied, context):
    X, fit = fitted("tied_spherical", 3, 0)
    flow = fit.to_zuko(context, torch.float64, covariance_type=kind, tied=tied)
    assert (flow.covariance_type, flow.tied) == (kind, tied)
    law = flow(torch.zeros(2).double() if context else None)
    np.testing.assert_allclose(law.log_prob(torch.tensor(X)).detach(), fit.score_samples(X))
