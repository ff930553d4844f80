from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from jaxmort.numerics.status import Status
from jaxmort.series.arfima import arfima


def correlation_root(d):
    k = np.arange(1, 72)
    return np.linalg.cholesky(toeplitz(np.cumprod(np.r_[1, (k - 1 + d) / (k - d)])))


@pytest.fixture(scope="module")
def case(reference):
    """Eight real ratio indices with gaps, the first again, two degenerate series, and synthetic ones."""
    series, r = reference
    table = np.full((71, 72), np.nan)
    table[:8, 3:54] = series[r.stationary.to_numpy()][[0, 2, 6, 7, 8, 9, 11, 18]]
    table[:8, 20:25] = np.nan
    table[8], table[9, :30], table[10, :2] = 1e3 * np.roll(table[0], 9), 0.7, [1, 2]
    shocks = np.random.default_rng(1).normal(size=(60, 72))
    table[11:] = np.concatenate([shocks[:40] @ correlation_root(0.35).T, shocks[40:]])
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


def test_synthetic_fractional_noise_gets_the_maximum_likelihood_d(case):
    table, fit = case[:2]
    pure = 11 + np.flatnonzero(~fit.order[11:].any(-1))
    assert len(pure) > 30
    grid, losses = np.arange(0, 0.499, 0.002), []
    for d in grid:
        root = correlation_root(d)
        white = np.linalg.solve(root, np.c_[np.ones(72), table[pure].T])
        squares = np.linalg.lstsq(white[:, :1], white[:, 1:])[1]
        losses.append(36 * np.log(squares) + np.log(np.diag(root)).sum())
    assert_allclose(fit.fractional[pure], grid[np.argmin(losses, 0)], atol=0.002)
    assert np.median(fit.fractional[51:]) < 0.03


def test_the_two_stage_estimator_follows_r(reference, case):
    """arfima.csv is what `arfima` of R's forecast 9.0.2, with fracdiff 1.5.4, makes of the ratio indices."""
    r = pd.read_csv(Path(__file__).parent / "arfima.csv")
    series = reference[0][reference[1].stationary.to_numpy()]
    table = np.full((71, 72), np.nan)
    table[:45, :51], table[45:56] = series, case[0][:11]
    fit = jax.device_get(arfima(table, estimator="two-stage"))
    forecast = np.asarray(fit.forecast(10))
    assert np.sum((fit.order[:45, 0] == r.p) & (fit.order[:45, 2] == r.q)) >= 40
    assert np.sum(np.abs(fit.fractional[:45] - r.d) < 0.03) >= 36
    assert np.sum(np.abs(forecast[:45, 9] - r.mean_h10) < 0.05 * series.std(axis=1)) >= 36
    assert_allclose(fit.constant[:45], series.mean(axis=1), atol=1e-12)
    assert (fit.constant_se[:45] > 0).all()
    # Gaps, another unit, a constant, and two values.
    assert fit.status[45:56].tolist() == [Status.OK] * 10 + [Status.NO_DATA]
    assert_allclose(forecast[53:55], [1e3 * forecast[45], [0.7] * 10], rtol=1e-3)
