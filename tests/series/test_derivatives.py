"""Forecasts' gradients in the series, against central differences. The series are synthetic."""

import jax
import numpy as np
import pytest

import jaxmort as jm


@pytest.fixture(scope="module")
def series():
    """Some that wander and some that return, one with a gap; and last a constant, which has no likelihood."""
    shocks = np.random.default_rng(3).normal(size=(7, 41))
    values = shocks[:, 1:] + 0.5 * shocks[:, :-1]
    for t in range(1, 40):
        values[:, t] += np.array([0.0, 0.3, 0.6, -0.5, 1, 1, 0]) * values[:, t - 1]
    values[1, 12:14], values[5], values[6] = np.nan, values[5] - np.arange(40), 2
    return values


@pytest.mark.parametrize(
    "fit", [jm.auto_arima, lambda y: jm.arfima(y, estimator="two-stage")], ids=["auto_arima", "two-stage"]
)
def test_gradients_pass_through_the_optimum_under_jit_and_vmap(fit, series):
    def figure(y):
        process = fit(y)
        return process.interval(3)[1][-1], process.order

    gradient, order = jax.jit(jax.vmap(jax.grad(figure, has_aux=True)))(series)
    assert np.isfinite(gradient).all()
    assert order[:, 0].any()
    assert order[:, 2].any()
    direction = np.random.default_rng(0).normal(size=series.shape)
    above, below = (fit(series + step * direction).interval(3)[1][:, -1] for step in (1e-5, -1e-5))
    np.testing.assert_allclose(
        (gradient * direction).sum(axis=1)[:-1], (above - below)[:-1] / 2e-5, atol=1e-5
    )
