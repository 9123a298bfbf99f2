import sys

import numpy as np
import pytest
import torch
import zuko
from pytorch_lightning.callbacks import LambdaCallback
from sklearn.exceptions import ConvergenceWarning

from spades_torch import SpadesMixture
from spades_torch.nn import GaussianMixture, MixtureDensityHead


def same_density(log_density, fit, X, tolerance=1e-9):
    expected = fit.score_samples(X.numpy())
    np.testing.assert_allclose(log_density.detach(), expected, rtol=tolerance, atol=tolerance)


@pytest.fixture
def X(blobs):
    return torch.tensor(blobs.X)


@pytest.mark.parametrize("options", [{}, {"covariance_type": "full"}])
def test_scikit_learn_starts_at_our_density(fitted, blobs, options):
    mixture = fitted.to_sklearn(**options)
    assert not hasattr(mixture, "means_")
    with pytest.warns(ConvergenceWarning):
        first_step = fitted.to_sklearn(**options, max_iter=1).fit(blobs.X)
    assert first_step.lower_bound_ == pytest.approx(fitted.score(blobs.X), abs=1e-10)
    mixture.fit(blobs.X)


def test_torch(fitted, X):
    same_density(fitted.to_torch().log_prob(X), fitted, X)


def test_pomegranate(fitted, X):
    model = fitted.to_pomegranate()
    same_density(model.log_probability(X), fitted, X, 1e-6)
    assert model.fit(X).log_probability(X).mean() > fitted.score(X) - 1e-5


@pytest.mark.filterwarnings("ignore")
def test_torchgmm(fitted, X):
    starts = []
    watch = LambdaCallback(on_train_start=lambda _, module: starts.append(module.model.means.clone()))
    quiet = {"enable_progress_bar": False, "logger": False, "accelerator": "cpu", "callbacks": [watch]}
    model = fitted.to_torchgmm(trainer_params=quiet).fit(X.float())
    np.testing.assert_allclose(starts[0], fitted.means_, rtol=1e-6)
    assert -model.score(X.float()) > fitted.score(X) - 0.01


@pytest.mark.parametrize("context", [0, 2])
def test_zuko(fitted, X, context):
    flow = fitted.to_zuko(context, torch.float64)
    same_density(flow(X[:, :2] if context else None).log_prob(X), fitted, X)


def test_tiny_units_reach_zuko_whole(B):
    X = torch.tensor(B * 1e-9)
    fit = SpadesMixture().fit(X)
    same_density(fit.to_zuko()().log_prob(X.float()), fit, X, 1e-4)


@pytest.mark.parametrize("library", ["pomegranate", "torchgmm", "zuko"])
def test_a_missing_extra_names_the_install_command(B, library, monkeypatch):
    for name in [library, *(name for name in sys.modules if name.startswith(f"{library}."))]:
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=f"pip install {library}"):
        getattr(SpadesMixture().fit(B), f"to_{library}")()


def test_neural_modules_start_at_our_density(fitted, X):
    same_density(GaussianMixture.from_fit(fitted, dtype=torch.float64).log_prob(X), fitted, X)
    same_density(GaussianMixture(3).seed(fitted).log_prob(X), fitted, X, 1e-4)
    same_density(MixtureDensityHead.from_fit(fitted, 7)(torch.randn(len(X), 7)).log_prob(X.float()), fitted, X, 1e-4)


def test_loss_and_gradients_are_finite_fifty_widths_away(fitted):
    far = torch.full((4, 3), float(fitted.means_.max() + 50 * fitted.covariances_.max() ** 0.5))
    prior, head = GaussianMixture.from_fit(fitted), MixtureDensityHead.from_fit(fitted, 2)
    loss = -(prior.log_prob(far) + head(torch.ones(4, 2)).log_prob(far)).mean()
    loss.backward()
    assert loss.isfinite() and all(
        p.grad.isfinite().all() and p.grad.any() for p in (prior.table, head.weight, head.bias)
    )


def test_a_flow_trains_its_base_and_a_vae_its_prior(blobs, X):
    torch.manual_seed(0)
    base, X = GaussianMixture.from_fit(SpadesMixture().fit(blobs.X)), X.float()
    flow = zuko.flows.Flow(zuko.flows.MaskedAutoregressiveTransform(3), base)
    posterior = torch.distributions.Normal(X.clone().requires_grad_(), 0.1)

    def divergence():
        z = posterior.rsample()
        return (posterior.log_prob(z).sum(1) - base.log_prob(z + 1)).mean()

    for loss in (lambda: -flow().log_prob(X).mean(), divergence):
        optimiser, first, start = torch.optim.Adam(flow.parameters(), 0.02), loss().item(), base.table.detach().clone()
        for _ in range(20):
            optimiser.zero_grad()
            loss().backward()
            optimiser.step()
        assert loss().item() < first and not torch.equal(base.table, start)
    assert flow().sample((5,)).shape == (5, 3)


def test_a_new_module_loads_any_number_of_components(fitted, X):
    head = MixtureDensityHead(2, 3)
    held = list(head.parameters())
    head.load_state_dict(MixtureDensityHead.from_fit(fitted, 2, covariance_type="full").state_dict())
    assert head.n_components == 4 and all(old is new for old, new in zip(held, head.parameters()))
    same_density(head(torch.ones(len(X), 2)).log_prob(X.float()), fitted, X, 1e-4)
