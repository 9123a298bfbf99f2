import numpy as np
import pytest
import torch
from scipy import integrate, stats
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import KernelDensity
from torch import distributions

from spades_torch import DensityDictionary, GaussianDictionary, Spades, SpadesMixture


def test_every_kind_of_member_agrees_with_its_library_and_with_quadrature(B):
    few = B[::12]
    kde, gmm, ours = (
        stats.gaussian_kde(few[:, 0]),
        GaussianMixture(2, covariance_type="diag").fit(B),
        SpadesMixture().fit(B),
    )
    smooth, boxy = KernelDensity(bandwidth=0.7).fit(few), KernelDensity(kernel="epanechnikov").fit(few[::5])
    laws = [
        stats.laplace(1, 2),
        stats.laplace(-1, 0.5),
        stats.t(3),
        stats.gamma(2, scale=2),
        stats.expon(),
        stats.norm(1, 2),
    ]
    laws += [stats.uniform(0, 2), stats.uniform(1, 3), stats.cauchy(), stats.cauchy(2, 3)]
    pairs = [(kde, kde), *((law, law.pdf) for law in laws), (stats.logistic.pdf, stats.logistic.pdf)]
    pairs += [(m, lambda x, m=m: np.exp(m.score_samples(x[:, None]))) for m in (gmm, ours, smooth, boxy)]
    pairs += [(distributions.Gamma(3.0, 2.0), stats.gamma(3, scale=0.5).pdf), (ours.to_torch(), pairs[-3][1])]
    dictionary = DensityDictionary([member for member, _ in pairs])
    x = np.r_[np.arange(-300, -20, 0.1) + 0.05, np.arange(-20, 20, 0.001) + 0.0005, np.arange(20, 300, 0.1) + 0.05]
    values = np.stack([pdf(x) for _, pdf in pairs], 1)
    np.testing.assert_allclose(dictionary(x[::50]), values[::50], rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(dictionary.gram(), (values.T * np.where(abs(x) < 20, 0.001, 0.1)) @ values, atol=2e-6)
    np.testing.assert_allclose(dictionary.sup_norms(), values.max(0), rtol=2e-3)


def test_two_dimensions_by_quadrature():
    student = stats.multivariate_t([1, 0], [[1, 0.6], [0.6, 2]], df=4)
    box = distributions.Independent(distributions.Laplace(torch.zeros(2), torch.ones(2)), 1)
    dictionary = DensityDictionary([student, stats.multivariate_normal([0, 1]), box])
    axis = np.arange(-25, 25, 0.04) + 0.02
    values = dictionary(np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2))
    np.testing.assert_allclose(dictionary.gram(), values.T @ values * 0.04**2, rtol=1e-3)


def test_more_dimensions_by_sampling_stay_positive_semidefinite():
    means = np.random.default_rng(0).normal(size=(6, 4)) * [[1], [1], [1], [0], [0], [1e-3]]
    members = [stats.multivariate_normal(m) if j % 2 else stats.multivariate_t(m, df=1e7) for j, m in enumerate(means)]
    gram = DensityDictionary(members).gram()
    np.testing.assert_allclose(gram, GaussianDictionary(means).gram(), rtol=0.05)
    assert torch.linalg.eigvalsh(gram)[0] > -1e-15


@pytest.mark.parametrize(
    "family", [stats.laplace, lambda m: stats.t(3, m), lambda m: stats.gamma(1 + m**2 / 4, scale=4 / (m + 1))]
)
def test_mixtures_of_other_families_are_recovered(family):
    members, r = [family(m) for m in range(0, 30, 3)], np.random.default_rng(0)
    fit = Spades(DensityDictionary(members)).fit(np.r_[members[1].rvs(700, r), members[5].rvs(300, r)])
    assert fit.support_.tolist() == [1, 5]
    np.testing.assert_allclose(fit.weights_[[1, 5]], [0.7, 0.3], atol=0.03)


def test_the_aggregate_is_about_as_good_as_its_best_member():
    r, x = np.random.default_rng(0), np.linspace(-6, 6, 2000)
    first, second = (r.normal(size=1000) * r.choice([1, 0.1], 1000) for _ in range(2))
    dictionary = DensityDictionary([stats.gaussian_kde(first, h) for h in np.geomspace(0.01, 2, 8)])
    truth = (stats.norm.pdf(x) + stats.norm.pdf(x, 0, 0.1)) / 2
    errors = ((dictionary(x).numpy() - truth[:, None]) ** 2).mean(0)
    assert ((Spades(dictionary).fit(second)(x).numpy() - truth) ** 2).mean() < 1.3 * errors.min()


@pytest.mark.parametrize("atom", [stats.gamma(0.4), stats.beta(0.5, 2), stats.beta(2, 0.3), stats.weibull_min(0.3)])
def test_an_atom_that_is_not_square_integrable_is_named(atom):
    with pytest.raises(ValueError, match="Atom 1 is not square-integrable"):
        Spades(DensityDictionary([stats.norm(), atom])).fit([0.2, 0.4])


@pytest.mark.parametrize("wrap", [lambda law: law, lambda law: law.pdf])
def test_an_unbounded_atom_fails_only_where_a_bound_is_needed(wrap):
    law = stats.weibull_min(0.8)
    dictionary, X = DensityDictionary([stats.norm(5), wrap(law)]), law.rvs(300, 0)
    assert dictionary.gram()[1, 1] == pytest.approx(integrate.quad(lambda x: law.pdf(x) ** 2, 0, 50)[0], rel=1e-5)
    assert Spades(dictionary).fit(X).support_.tolist() == [1]
    with pytest.raises(ValueError, match="Atom 1 is unbounded"):
        Spades(dictionary, "hoeffding").fit(X)


def test_functions_that_hide_their_mass_or_are_signed_need_a_domain():
    hidden = stats.norm(12345.678, 0.01).pdf
    with pytest.raises(ValueError, match="domain="):
        DensityDictionary([hidden])
    assert DensityDictionary([hidden], domain=(12345, 12346)).norms() ** 2 == pytest.approx(1 / (0.02 * np.pi**0.5))
    cosines = DensityDictionary([lambda x, k=k: torch.cos(k * torch.pi * x) for k in range(3)], domain=(0, 1))
    np.testing.assert_allclose(cosines.gram(), np.diag([1, 0.5, 0.5]), atol=1e-9)
    assert not cosines.is_density


@pytest.mark.parametrize(("members", "message"), [([stats.poisson(2)], "discrete"), ([3], "Atom 0"), ([], "empty")])
def test_unusable_members_are_named(members, message):
    with pytest.raises((TypeError, ValueError), match=message):
        DensityDictionary(members)
