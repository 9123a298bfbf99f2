"""Blends of about as many rows as columns, whose shared matrix follows those very rows."""

import numpy as np
import pytest
from sklearn.covariance import LedoitWolf

from spades_torch import SpadesMixture


def falling_spectrum(n, d):
    r = np.random.default_rng(0)
    return r.normal(size=(n, d)) * np.arange(1, d + 1) ** -0.5 @ np.linalg.qr(r.normal(size=(d, d)))[0]


@pytest.mark.parametrize("n", [60, 200])
def test_new_rows_lie_as_far_out_as_the_fit_expects(n):
    seen, new = np.split(falling_spectrum(n + 1000, 150), [n])
    fit = SpadesMixture(1, covariance_type="blended").fit(seen)
    gaps = new - fit.means_[0]
    assert np.mean(gaps * np.linalg.solve(fit.covariances_[0], gaps.T).T) == pytest.approx(1, abs=0.1)
    assert fit.score(new) > LedoitWolf().fit(seen).score(new) - 0.02 * 150


def test_a_small_update_keeps_the_shared_correlations():
    seen, more, new = np.split(falling_spectrum(1065, 100), [60, 65])
    fit = SpadesMixture().fit(seen)
    before = fit.score(new)
    assert fit.partial_fit(more).score(new) > before - 0.02 * 100
