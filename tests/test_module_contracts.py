"""The neural modules keep torch's conventions: shapes, states, precision and compilation."""

import numpy as np
import pytest
import torch

from spades_torch import SpadesClustering, SpadesMixture
from spades_torch.nn import GaussianMixture, MixtureDensityHead


@pytest.fixture(scope="module")
def warped(blobs):
    return SpadesMixture(4, warp={0: "asinh"}).fit(blobs.X)


def test_rows_of_the_wrong_width_are_refused_without_torchs_validation(warped, blobs, monkeypatch):
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)
    x = torch.tensor(blobs.X[:7]).float()
    head = MixtureDensityHead.from_joint(warped, [0, 1])(x[:, :2])
    for p, rows in [(head, x[:, 2]), (warped.to_flow()(), x[:, :1]), (warped.to_torch(), x[:, :1])]:
        with pytest.raises(ValueError, match="have the shape"):
            p.log_prob(rows)


@pytest.mark.parametrize("offset", [1e6, 1e9])
def test_single_precision_serves_far_from_zero(blobs, offset):
    fit, x = SpadesMixture(4).fit(blobs.X / 10 + offset), torch.tensor(blobs.X[:50] / 10 + offset)
    priors = [GaussianMixture.from_fit(fit, covariance_type=kind)() for kind in ("full", "anchored")]
    for p in (*priors, fit.to_torch(torch.float32), MixtureDensityHead.from_fit(fit, 2)(torch.ones(50, 2))):
        np.testing.assert_allclose(p.log_prob(x).detach(), fit.score_samples(x), atol=2e-3)
    conditional = MixtureDensityHead.from_joint(fit, 0)(x[:, :1]).log_prob(x[:, 1:]).detach()
    np.testing.assert_allclose(conditional, fit.score_samples(x) - fit.marginal(0).score_samples(x[:, :1]), atol=2e-3)


def test_a_state_brings_its_structure(fitted, blobs):
    x, prior, head = torch.tensor(blobs.X), GaussianMixture(3), MixtureDensityHead(2, 3)
    prior.load_state_dict(GaussianMixture.from_fit(fitted).state_dict())
    head.load_state_dict(MixtureDensityHead.from_fit(fitted, 2).state_dict())
    for p in (prior(), head(torch.ones(2))):
        np.testing.assert_allclose(p.log_prob(x).detach(), fitted.score_samples(x), atol=1e-3)


@pytest.mark.parametrize("lost", ["fixed.", "warp"])
def test_a_state_that_lacks_a_part_says_so_and_erases_nothing(warped, blobs, lost):
    for module in (GaussianMixture.from_fit(warped, covariance_type="anchored"), warped.to_flow()):
        with pytest.raises(RuntimeError, match=f"Missing key.*{lost}"):
            module.load_state_dict({key: part for key, part in module.state_dict().items() if lost not in key})
        assert module().log_prob(torch.tensor(blobs.X)).mean().item() == pytest.approx(warped.score(blobs.X), abs=1e-3)


def test_a_state_knows_its_inputs_and_survives_a_moving_average(warped, blobs):
    head, x = MixtureDensityHead.from_joint(warped, [0]), torch.tensor(blobs.X)
    state, expected = head.state_dict(), head(x[:, :1]).log_prob(x[:, 1:])
    with pytest.raises(RuntimeError, match=r"inputs \[0\], not \[2\]"):
        MixtureDensityHead.from_joint(warped, [2]).load_state_dict(state)
    head.load_state_dict({key: 0.999 * part + 0.001 * part for key, part in state.items()})
    torch.testing.assert_close(head(x[:, :1]).log_prob(x[:, 1:]), expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("kind", ["full", "anchored"])
def test_log_prob_compiles_as_one_graph(blobs, kind):
    fit, x = SpadesClustering(n_components=4).fit(blobs.X), torch.tensor(blobs.X[:9]).float()
    prior, head = GaussianMixture.from_fit(fit, covariance_type=kind), MixtureDensityHead.from_joint(fit, [0])
    for function in (prior.log_prob, lambda x: head(x[:, :1]).log_prob(x[:, 1:])):
        torch.testing.assert_close(torch.compile(function, fullgraph=True, backend="eager")(x), function(x))
