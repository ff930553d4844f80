import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal

from jaxmort.messages import InputError
from jaxmort.numerics.status import Status
from jaxmort.series.arima import arima, autoregression
from jaxmort.series.walk import multivariate_walk, random_walk


@pytest.fixture(scope="module")
def series(reference):
    """Row 0 is whole, 1 is constant, 2 is a line, 3 has two values, and the rest have gaps."""
    table = reference[0].copy()
    table[1], table[2], table[3, 2:] = 0.3, 0.1 * np.arange(51), np.nan
    table[4:, [0, 9, 10, 11, 50]] = np.nan
    return table


def test_the_walk_has_the_textbook_estimates(series):
    fit, changes = random_walk(series), np.diff(series[0])
    mean, (psi, effect) = jax.device_get((fit.forecast(10), fit.response(10)))
    ahead, sd = np.arange(1, 11), changes.std(ddof=1)
    assert_allclose(mean[:3], series[:3, -1:] + np.outer([changes.mean(), 0, 0.1], ahead))
    assert_allclose(psi[0], sd)
    assert_allclose(effect[0], ahead * sd / np.sqrt(50))
    assert not psi[1:3].any()
    assert fit.status.tolist()[:4] == [0, 0, 0, Status.NO_DATA]


@pytest.mark.parametrize(("closed", "order"), [(random_walk, (0, 1, 0)), (autoregression, (1, 0, 0))])
def test_closed_forms_agree_with_the_filter(series, closed, order):
    ours, general = closed(series), arima(series, order)
    assert jax.tree.map(jax.typeof, ours) == jax.tree.map(jax.typeof, general)
    ours, general = (
        jax.device_get((x.loglik, x.bic, x.residuals, x.forecast(10), *x.response(10), x.status))
        for x in (ours, general)
    )
    for a, b in zip(ours, general, strict=True):
        assert_allclose(np.delete(a, 2, 0), np.delete(b, 2, 0), atol=2e-4)


def test_the_first_order_estimate_has_its_implicit_gradient(series):
    gradient = np.asarray(jax.jit(jax.grad(lambda y: autoregression(y).ar[0]))(series[5]))
    moved = np.resize(series[5] + 1e-3 * np.eye(51)[[20, 20, 49, 49]] * [[1], [-1], [1], [-1]], series.shape)
    phi = np.asarray(autoregression(moved).ar)[:4, 0]
    assert_allclose(gradient[[20, 49]], (phi[::2] - phi[1::2]) / 2e-3, rtol=1e-3)
    assert_array_equal(gradient[np.isnan(series[5])], 0)


@pytest.mark.parametrize("errors", ["normal", "resampled"])
def test_paths_have_the_spread_of_the_interval(series, errors):
    fit = arima(series[4:7], (1, 1, 0))
    paths = fit.simulate(jax.random.key(0), 10, 4000, errors=errors, drift_uncertainty=True)
    lower, upper = jax.device_get(fit.interval(10, 80, drift_uncertainty=True))
    paths, sd = np.asarray(paths), (upper - lower) / (2 * 1.281552)
    assert_allclose(paths.std(1), sd, rtol=0.07)
    assert_allclose((paths.mean(1) - (lower + upper) / 2) / sd, 0, atol=0.07)
    with pytest.raises(InputError, match="horizon"):
        fit.forecast(0)
    with pytest.raises(InputError, match="percentage"):
        fit.interval(10, 0.8)


def test_the_multivariate_walk(reference):
    three = reference[0][:3]
    fit = multivariate_walk(np.stack([three, three[[0, 0, 1]] * [[1], [-2], [1]]]))
    paths = np.asarray(fit.simulate(jax.random.key(0), 2, 20000))
    fit, changes = jax.device_get(fit), np.diff(three)
    assert_allclose(fit.drift[0], changes.mean(-1))
    assert_allclose(fit.covariance[0], np.cov(changes))
    best = multivariate_normal(changes.mean(-1), np.cov(changes, ddof=0))
    assert_allclose(fit.loglik, [best.logpdf(changes.T).sum(), np.inf])
    assert_allclose(np.cov(paths[0, :, :, 1]), 2 * np.cov(changes), atol=4e-3)
    assert_allclose(paths[1, 1], -2 * paths[1, 0])
