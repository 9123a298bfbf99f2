"""Entropy, KL divergence, mode and quantiles, against quadrature."""

import numpy as np
import pytest
import torch
from torch.distributions import Independent, MixtureSameFamily, Normal, kl_divergence

from spades_torch import SpadesMixture
from spades_torch.nn import GaussianMixture, MixtureDensityHead

P = SpadesMixture.from_components([0.3, 0.5, 0.2], [[-2], [0], [1.5]], [1, 0.5, 2])
Q = SpadesMixture.from_components([0.6, 0.4], [[-1], [2]], [2, 1])
LINE = torch.linspace(-16, 16, 8001, dtype=torch.float64)[:, None]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def integral(p, values, grid=LINE):
    total = torch.trapezoid(p.log_prob(grid).exp() * values, grid[:, 0])
    return total if total.requires_grad else total.item()


def test_entropy_and_kl_and_their_gradients_are_those_of_quadrature():
    first, second = (GaussianMixture.from_fit(fit, dtype=torch.float64) for fit in (P, Q))
    for estimate, integrand in [
        (lambda p, q: p.entropy(), lambda p, q: -p.log_prob(LINE)),
        (kl_divergence, lambda p, q: p.log_prob(LINE) - q.log_prob(LINE)),
    ]:
        found, exact = estimate(first(), second()), integral(first(), integrand(first(), second()))
        slopes = [torch.autograd.grad(value, first.table)[0] for value in (found, exact)]
        assert found.item() == pytest.approx(exact.item(), abs=0.003) and slopes[1][:, 0].abs().min() > 0.005
        torch.testing.assert_close(*slopes, atol=0.005, rtol=0)


def test_the_entropy_of_far_components_is_exact_in_many_columns():
    p = SpadesMixture.from_components([0.25, 0.75], 50 * np.eye(2, 200), [1, 4]).to_torch()
    exact = 100 * (np.log(2 * np.pi * np.e) + 0.75 * np.log(4)) + p.mixture_distribution.entropy().item()
    assert isinstance(p, MixtureSameFamily) and p.entropy().item() == pytest.approx(exact, abs=1e-8)


def test_a_batch_of_posteriors_has_a_kl_from_the_prior_and_to_it():
    prior, means = P.to_torch(), torch.tensor([[0.0], [2.0]]).double()
    posteriors = Independent(Normal(means, 0.8), 1)
    for mean, to, back in zip(means, kl_divergence(posteriors, prior), kl_divergence(prior, posteriors)):
        one = Independent(Normal(mean, 0.8), 1)
        gap = one.log_prob(LINE) - prior.log_prob(LINE)
        assert to == pytest.approx(integral(one, gap), abs=0.04) and back == pytest.approx(
            integral(prior, -gap), abs=0.04
        )
    with pytest.raises(ValueError, match="Independent"):
        kl_divergence(Normal(means, 1), prior)


@pytest.mark.parametrize("warp", [None, "log", {0: (None, 40)}])
def test_the_mode_and_the_quantiles_of_one_column(warp):
    X = np.random.default_rng(0).lognormal(np.arange(900) % 3 // 2 * 1.2, 0.4)[:, None]
    p = SpadesMixture(warp=warp).fit(X).to_torch()
    grid = torch.linspace(1e-3 if warp == "log" else -9, 39.9, 50_001, dtype=torch.float64)[:, None]
    density, shares = p.log_prob(grid), torch.tensor([0.01, 0.3, 0.5, 0.95], dtype=torch.float64)
    below = torch.cumulative_trapezoid(density.exp(), grid[:, 0])
    assert p.mode.shape == (1,) and p.mode == pytest.approx(grid[density.argmax()].item(), abs=2e-3)
    assert p.entropy() == pytest.approx(integral(p, -density, grid), abs=0.005) and abs(kl_divergence(p, p)) < 1e-9
    torch.testing.assert_close(p.cdf(grid[1::500]), below[::500], atol=1e-4, rtol=0)
    torch.testing.assert_close(p.cdf(p.icdf(shares)), shares)


def test_a_head_has_them_for_each_row(blobs):
    fit, x = SpadesMixture().fit(blobs.X), torch.tensor(blobs.X[:5, :2])
    head = MixtureDensityHead.from_joint(fit, [0, 1], dtype=torch.float64)
    p, exact = head(x), fit.condition({0: x[3, 0], 1: x[3, 1]}).to_torch()
    median = p.icdf(torch.tensor(0.5))
    torch.testing.assert_close([median[3], p.mode[3]], [exact.icdf(torch.tensor(0.5)), exact.mode], atol=1e-5, rtol=0)
    assert (
        p.entropy()[3].item() == pytest.approx(exact.entropy().item(), abs=0.01)
        and kl_divergence(p, exact)[3].abs() < 1e-6
    )
    assert torch.autograd.grad(median.sum(), head.bias)[0].abs().max() > 0.1
    with pytest.raises(ValueError, match="one column"):
        fit.to_torch().cdf(x)


def test_a_draw_takes_its_own_seed():
    draws = [P.sample(5, random_state=seed)[0] for seed in (1, 1, 2)]
    assert np.array_equal(*draws[:2]) and not np.array_equal(*draws[1:])
