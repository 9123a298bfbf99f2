"""Threads, global seeds, autocast, deterministic devices and a switched-off compiler."""

import pickle

import numpy as np
import pytest
import torch
import zuko
from scipy import integrate, stats
from threadpoolctl import threadpool_info, threadpool_limits
from torch import distributions as D
from torch.overrides import TorchFunctionMode

from experiments import messy
from spades_torch import DensityDictionary, GaussianDictionary, Spades, SpadesMixture, WaveletDictionary
from spades_torch.compiled import jit
from spades_torch.compiled.blas import one_blas_thread
from spades_torch.data.sampling import row_hashes
from spades_torch.nn import GaussianMixture, MixtureDensityHead

LATE_THREAD = """
import threading, numpy as np, torch
from spades_torch import SpadesMixture
from spades_torch.compiled import jit
def late():
    threading.main_thread().join()
    done = []
    torch.set_num_threads(2)
    jit.share(lambda thread, threads: done.append(thread), 1e9)
    X = np.random.default_rng(0).normal(size=(200, 2)) + 8 * (np.arange(200)[:, None] % 2)
    X[0, 0] = np.nan
    print(sorted(done), SpadesMixture().fit(X).n_components_)
threading.Thread(target=late).start()
"""


def test_a_fit_without_the_compiler_in_a_thread_that_outlives_the_script(python):
    assert python("-c", LATE_THREAD, NUMBA_DISABLE_JIT="1").stdout == "[0, 1] 2\n"


def test_fits_that_overlap_give_back_the_threads_of_blas():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["internal_api"] == "openblas"}

    with threadpool_limits(2):
        before, first, second = threads(), one_blas_thread(), one_blas_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None), second.__exit__(None, None, None)
        assert threads() == before


@pytest.mark.parametrize("kind", ["skewed", "gaps"])
def test_the_number_of_threads_changes_nothing(kind, monkeypatch):
    X, means = messy.case(kind, 4, 3, 5000, 0).X, []
    monkeypatch.setattr(jit, "_WORTH_A_THREAD", 1)
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        means.append(SpadesMixture().fit(X).means_)
    np.testing.assert_array_equal(*means)


def test_no_seed_means_numpys_global_one(B):
    fit, draws = SpadesMixture(random_state=None).fit(B), []
    for seed in (1, 1, 2):
        np.random.seed(seed)
        draws.append(fit.sample()[0].item())
    assert draws[0] == draws[1] != draws[2]


@pytest.mark.filterwarnings("ignore::spades_torch.notices.FitWarning")
def test_the_torch_path_avoids_what_deterministic_cuda_refuses(blobs, monkeypatch):
    class Refusing(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            name = getattr(function, "__name__", "")
            assert not (name == "cumsum" and args[0].is_floating_point())
            assert name not in ("kthvalue", "histc", "put_") and not (name in ("median", "nanmedian") and len(args) > 1)
            assert not (name == "bincount" and (len(args) > 1 or "weights" in (kwargs or {})))
            return function(*args, **kwargs or {})

    X = blobs.X.clip(np.quantile(blobs.X, 0.05))
    X[::9, 1] = np.nan
    expected, hashes = SpadesMixture(sample_size=300).fit(X), row_hashes(torch.tensor(X), 5)
    monkeypatch.setattr(jit, "has_kernels", lambda tensor: False)
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    with Refusing():
        assert torch.equal(row_hashes(torch.tensor(X), 5), hashes)
        assert SpadesMixture(sample_size=300).fit(X).score(X) == pytest.approx(expected.score(X), abs=0.01)
        assert Spades(WaveletDictionary("db2", interval=(-99, 99))).fit(X[:, 0]).pdf(X[:, 0]).mean() > 0.05


def test_autocast_rounds_neither_statistics_nor_a_seeded_head(B, blobs, monkeypatch):
    X = torch.tensor(B + 500 * np.sign(B)).float()
    fit, rows = SpadesMixture().fit(X), torch.tensor(blobs.X).float()
    atoms = GaussianDictionary(rows[:5], covariances=torch.eye(3) + 0.5)
    monkeypatch.setattr(jit, "has_kernels", lambda tensor: False)
    expected = atoms.statistics(rows).mean
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(atoms.statistics(rows).mean, expected)
        start = MixtureDensityHead.from_fit(fit, 4)(torch.randn(600, 4)).log_prob(X).mean()
    assert start.item() == pytest.approx(fit.score(X), abs=1e-3)


def test_a_module_is_resized_while_an_earlier_result_is_alive(blobs):
    fit, X = SpadesMixture().fit(blobs.X), torch.tensor(blobs.X)
    for resize in (lambda m: m.seed(fit), lambda m: m.load_state_dict(GaussianMixture.from_fit(fit).state_dict())):
        module = GaussianMixture(3)
        earlier = module.log_prob(X)
        resize(module)
        module.log_prob(X).mean().backward()
        assert module.seeded and module.table.grad.shape[0] == 4 and earlier.requires_grad


def shifted(**options):
    return D.TransformedDistribution(D.Exponential(1.0, **options), D.AffineTransform(2.0, 1.0), **options)


@pytest.mark.parametrize(
    "member",
    [
        lambda fit: fit.to_zuko(),
        lambda fit: fit.to_zuko()(),
        lambda fit: zuko.flows.MAF(1, transforms=1)(),
        lambda fit: GaussianMixture.from_fit(fit),
        lambda fit: D.LowRankMultivariateNormal(torch.zeros(1), torch.ones(1, 1), torch.ones(1)),
        lambda fit: shifted(),
        lambda fit: shifted(validate_args=False),
        lambda fit: SpadesMixture(warp="log").fit(np.exp(fit.sample(300)[0] / 5)),
    ],
)
def test_torch_densities_are_atoms_that_can_be_pickled(B, member):
    torch.manual_seed(0)
    atoms = pickle.loads(pickle.dumps(DensityDictionary([member(SpadesMixture().fit(B)), stats.t(5)])))
    x = np.linspace(-25, 25, 50_001)
    values = atoms(x).numpy()
    assert integrate.trapezoid(values[:, 0], x) == pytest.approx(1, abs=2e-3)
    np.testing.assert_allclose(
        atoms.gram(), integrate.trapezoid(values[..., None] * values[:, None], x, axis=0), atol=2e-3
    )
