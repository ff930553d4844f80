import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import toeplitz
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

from jaxmort.numerics.status import Status
from jaxmort.series.arfima import arfima


@pytest.fixture(scope="module")
def case(reference):
    """Eight real ratio indices with gaps, the first again, two degenerate series, and synthetic ones."""
    series, r = reference
    table = np.full((71, 72), np.nan)
    table[:8, 3:54] = series[r.stationary.to_numpy()][[0, 2, 6, 7, 8, 9, 11, 18]]
    table[:8, 20:25] = np.nan
    table[8], table[9, :30], table[10, :2] = 1e3 * np.roll(table[0], 9), 0.7, [1, 2]
    k, d = np.arange(1, 72), 0.35
    root = np.linalg.cholesky(toeplitz(np.cumprod(np.r_[1, (k - 1 + d) / (k - d)])))
    shocks = np.random.default_rng(1).normal(size=(60, 72))
    table[11:] = np.concatenate([shocks[:40] @ root.T, shocks[40:]])
    fit = arfima(table)
    return table, *jax.device_get((fit, fit.forecast(6), *fit.response(6)))


def test_likelihood_and_forecast_are_exact_across_gaps(case, dense):
    table, fit, forecast, psi, effect = case
    assert_array_equal(fit.status[:8], Status.OK)
    assert fit.order[:8].any() and fit.fractional[:8].max() > 0.2
    for i, (series, d) in enumerate(zip(table[:8], fit.fractional, strict=False)):
        exact = dense(series, 0, fit.ar[i], fit.ma[i], True, d)
        assert fit.loglik[i] == pytest.approx(exact.loglik, abs=1e-4)
        assert_allclose(forecast[i], exact.forecast, atol=1e-4)
        assert_allclose(effect[i], fit.sigma[i] * exact.effect, atol=1e-4)
        assert_allclose(fit.residuals[i, ~np.isnan(series)], exact.residuals, atol=1e-4)
        for other in np.clip([d - 0.01, d + 0.01], 0, 0.499):
            assert dense(series, 0, fit.ar[i], fit.ma[i], True, other).loglik < exact.loglik + 1e-6
        weights = np.cumprod(np.r_[1, (np.arange(5) + d) / np.arange(1, 6)])
        assert_allclose(psi[i], fit.sigma[i] * lfilter(np.r_[1, fit.ma[i]], np.r_[1, -fit.ar[i]], weights))


def test_scale_padding_and_degenerate_series(case):
    _, fit, forecast, psi, _ = case
    assert_allclose(forecast[8], 1e3 * forecast[0], rtol=1e-6)
    assert_allclose(forecast[9], 0.7)
    assert not psi[9].any()
    assert fit.status[9:11].tolist() == [Status.OK, Status.NO_DATA]


def test_it_tells_synthetic_long_memory_from_white_noise(case, dense):
    table, fit = case[:2]
    assert np.median(fit.fractional[51:]) < 0.03
    pure = 11 + np.flatnonzero(~fit.order[11:51].any(-1))
    assert len(pure) > 20
    # With an estimated mean d is biased downwards at this length, so check its 95% likelihood interval.
    ratios = [2 * (fit.loglik[i] - dense(table[i], 0, [], [], True, 0.35).loglik) for i in pure]
    assert min(ratios) > -1e-6
    assert np.mean(np.less(ratios, 3.84)) > 0.8
    best = minimize_scalar(lambda d: -dense(table[pure[0]], 0, [], [], True, d).loglik, bounds=(0, 0.499))
    assert fit.fractional[pure[0]] == pytest.approx(best.x, abs=1e-4)
