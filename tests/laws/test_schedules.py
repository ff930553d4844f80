"""Continuous life expectancy, against an adaptive ODE solver that shares nothing with our quadrature."""

import math
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import jaxmort as jm
from jaxmort.laws.gompertz import quadrature_expectancy
from jaxmort.lifetable.recurrence import with_derivatives

LEVELS = np.linspace(-24, 0.5, 15)


def solved(hazard, *edges):
    """The integral of the survival curve over the edges, restarting the solver at each."""
    state = [0.0, 0.0]
    for start, end in pairwise(edges):

        def slopes(x, y, end=end):
            return [hazard(min(x, end - 1e-12)), math.exp(-max(y[0], 0))]

        options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-13, "max_step": 5}
        state = integrate.solve_ivp(slopes, (start, end), state, **options).y[:, -1]
    return state[1]


def test_gompertz_from_a_year_to_omega():
    betas = np.array([-0.03, 0, 0.002, 0.05, 0.1, 0.15])
    ours = np.asarray(jm.Gompertz(LEVELS[:, None], betas).life_expectancy())
    truth = [[solved(lambda x, a=a, b=b: math.exp(a + b * x), 0, 110) for b in betas] for a in LEVELS]
    assert (ours[0] > 109.9).all() and (ours[-1] < 1).all()
    assert_allclose(ours, truth, atol=1e-9, rtol=0)


def two_level(x):
    s = min(max((x - 60) / 5, 0), 1)
    return 1 + 49 * (3 * s**2 - 2 * s**3)


def infant_and_old(x, a):
    return jnp.exp(a) * (1 + 30 * jnp.exp(-2 * x) + jnp.where(x < 40.5, 0, jnp.exp(0.1 * (x - 40))))


STEPS = 1 + np.arange(110) // 55


@pytest.mark.parametrize(
    ("schedule", "hazard", "breaks"),
    [
        (
            lambda a: jm.Makeham(a, 0.11, 3 * np.exp(a)),
            lambda x, a: math.exp(a) * (math.exp(0.11 * x) + 3),
            [],
        ),
        (lambda a: jm.Kannisto(a + 4, 0.12), lambda x, a: special.expit(a + 4 + 0.12 * x), []),
        (lambda a: jm.TwoLevel(np.exp(a)), lambda x, a: math.exp(a) * two_level(x), [60, 65]),
        (
            lambda a: jm.Law(infant_and_old, a=a, breaks=40.5),
            lambda x, a: math.exp(a) * (1 + 30 * math.exp(-2 * x) + (x >= 40.5) * math.exp(0.1 * (x - 40))),
            [40.5],
        ),
        (lambda a: STEPS * jm.Gompertz(a, 0.1), lambda x, a: STEPS[int(x)] * math.exp(a + 0.1 * x), [55]),
    ],
    ids=["makeham", "kannisto", "two-level", "law", "ratio"],
)
def test_other_schedules_from_a_year_to_omega(schedule, hazard, breaks):
    ages = np.array([0, 20.3])
    ours = np.asarray(schedule(LEVELS[:, None]).life_expectancy(ages))
    truth = [[solved(lambda x, a=a: hazard(x, a), age, *breaks, 110) for age in ages] for a in LEVELS]
    assert ours[0, 0] > 109.9 and ours[-1, 0] < 1.1
    assert_allclose(ours, truth, atol=1e-7, rtol=0)


def test_a_table_with_an_open_group_from_any_age():
    table = jm.Tabulated([0.01, 0.0, 0.2], edges=[20, 50, 80, np.inf])
    ours = (table * 2).life_expectancy(np.array([20, 63.5]), omega=100)
    truth = [solved(lambda x: 0.02 * (x < 50) + 0.4 * (x >= 80), *e, 80, 100) for e in ([20, 50], [63.5])]
    assert_allclose(ours, truth, atol=1e-10)
    assert_allclose(table([19, 20, 50, 79.9, 200]), [np.nan, 0.01, 0, 0, 0.2])


def test_gompertzs_closed_derivatives_equal_plain_autodiff():
    def both(alpha, beta):
        age, omega, u = jnp.array(0.0), jnp.array(110.0), jnp.array(0.3)
        plain = with_derivatives(lambda u: quadrature_expectancy(alpha - u, beta, omega).value, u)
        return jm.Gompertz(alpha, beta).improved(age, omega)(u), plain

    rng = np.random.default_rng(0)
    closed, plain = jax.jit(jax.vmap(both))(rng.uniform(-25, 3, 2000), rng.uniform(0, 0.2, 2000))
    assert_allclose(closed, plain, atol=1e-9, rtol=0)


def test_an_age_beyond_its_own_omega_is_nan():
    ours = jm.Constant(0.1).life_expectancy(60, omega=np.array([50.0, 70.0]))
    assert_allclose(ours, [np.nan, 10 * (1 - math.exp(-1))])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.Tabulated([0.1, -1]), "not negative"),
        (lambda: jm.Tabulated([0.1, 0.2], edges=[0, 5]), "3 increasing edges"),
        (lambda: jm.Tabulated([0.1, 0.2]).life_expectancy(omega=110), "ends at age 2"),
        (lambda: jm.Tabulated([0.1], edges=[20, 30]).life_expectancy(), "starts at age 20"),
        (lambda: jm.Gompertz(-10, 0.1).life_expectancy(110), "below omega"),
        (lambda: jm.Gompertz(-10, 0.1).life_expectancy(omega=np.inf), "positive, finite"),
        (lambda: jm.Gompertz(-10, 0.1) * -2, "cannot be negative"),
        (lambda: jm.Gompertz(np.ones(2), np.ones(3)).life_expectancy(), "must broadcast"),
        (lambda: jm.Law(0.1), "must be a function"),
        (lambda: jm.Law(lambda x: np.exp(x))(1.0), "jax.numpy"),
        (lambda: jm.Law(lambda x: 0.1 if x < 50 else 0.2)(1.0), "jnp.where"),
        (lambda: jm.Law(lambda x: jnp.ones(2))(1.0), "one number"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()
