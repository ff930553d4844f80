"""Graduation of arrays. The deaths are synthetic, drawn from the rates of the USA."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, optimize

import jaxmort as jm
from jaxmort.laws.relational import KNOTS, slope_penalty, usual_standard

AGES = np.arange(111.0)


@pytest.fixture(scope="module")
def cells(usa):
    """Deaths and exposures in 2019 for 2,500, 25,000 and 25 million women and for nobody."""
    rates = usa.select(years=2019).rates[0, 0, 0]
    alive = np.exp(rates / 2 - rates.cumsum())
    exposures = np.array([[2500], [25e3], [25e6], [0]]) * alive / alive.sum()
    return np.random.default_rng(0).poisson(exposures * rates).astype(float), exposures


def test_topals_maximises_its_penalised_likelihood(cells):
    deaths, exposures = cells
    x = AGES * 0.99 + 0.5
    basis = interpolate.BSpline.design_matrix(x, np.pad(KNOTS, 3, mode="edge"), 3).toarray()

    def loss(offset):
        log_rates = basis @ (usual_standard() + offset)
        return (
            exposures[0] @ np.exp(log_rates)
            - deaths[0] @ log_rates
            + offset @ slope_penalty(6.0) @ offset / 2
        )

    best = optimize.minimize(loss, np.zeros(basis.shape[1]), jac="3-point", tol=1e-9).x
    fitted = jm.graduate(x, deaths, exposures, method="topals")
    assert_allclose(fitted.coefficients[0], usual_standard() + best, atol=1e-5)
    assert fitted.status.tolist() == [0, 0, 0, jm.Status.NO_DATA]


def test_each_item_takes_its_own_method_under_a_trace_and_has_its_gradient(cells):
    deaths, exposures = cells

    def level(deaths, exposures):
        curve = jm.graduate(AGES, deaths, exposures)
        return curve.hazard(jax.numpy.array(70.0)), curve

    both = jax.jit(jax.vmap(jax.value_and_grad(level, has_aux=True)))
    (_, curves), gradient = both(deaths, exposures)
    assert curves.graduation[:3].tolist() == ["topals", "p-spline", "paper"]
    assert curves.status.tolist() == [0, 0, 0, jm.Status.NO_DATA]
    assert np.isfinite(gradient[:3]).all()
    step = 1e-4 * deaths * np.cos(AGES / 9)
    above, below = (np.asarray(both(deaths + sign * step, exposures)[0][0]) for sign in (1, -1))
    assert_allclose(np.sum(gradient * step, axis=1)[:3], (above - below)[:3] / 2, rtol=1e-4)
    negative = both(np.where(AGES == 30, -1, deaths), exposures)[0][1]
    assert negative.status[:3].tolist() == [jm.Status.NOT_FINITE] * 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "spline"}, "Did you mean 'p-spline'"),
        ({"method": "paper", "standard": np.ones(111)}, "takes no standard"),
        ({"method": "topals", "deaths": None, "exposures": None, "rates": AGES}, "not rates alone"),
        ({"standard": np.ones(22)}, "from 0 to beyond 80"),
        ({"standard": -np.ones(111)}, "not negative"),
        ({"widths": np.ones(110)}, "widths has 110"),
        ({"widths": np.zeros(111)}, "must be positive"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.graduate(AGES, **{"deaths": AGES, "exposures": AGES} | options)
