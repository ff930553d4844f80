"""The gap and its derivatives, against the closed forms of Jallbjørn and Jarner (2022)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import jaxmort as jm

FEMALE, MALE = jm.Gompertz(-10.0, 0.1), jm.Gompertz(-8.75, 0.088)
STEPS = np.exp(-10 + 0.1 * np.arange(110)) * (np.arange(110) != 7)
RATIO = np.linspace(3, 1.1, 110)
IMPROVEMENTS = np.array([-9.0, -5, -1, 0, 2, 8])


def gompertz_cumulative(x):
    return np.exp([-10, -8.75]) * np.expm1(np.array([0.1, 0.088]) * x) / [0.1, 0.088]


def steps_cumulative(x):
    return np.stack([STEPS, STEPS * RATIO]) @ np.clip(x - np.arange(110), 0, 1)


def integral(fn, start=0):
    return integrate.quad_vec(fn, start, 110, epsabs=1e-12, epsrel=1e-13, points=range(int(start) + 1, 110))[
        0
    ]


def appendix_a(cumulative, improvement, rho, rho_dot=0, age=0):
    """Equations 6, A17 and A18, and both life expectancies, in the order of `sex_gap`."""

    def integrands(x):
        z = (cumulative(x) - cumulative(age))[:, None] * np.exp(-improvement)
        return np.exp(-z) * [np.ones_like(z), rho * z, rho_dot * z + rho**2 * (z**2 - z)]

    female, male = integral(integrands, age).swapaxes(0, 1)
    return [*(female - male), female[0], male[0]]


def test_equations_14_to_16():
    mu, c, omega, t = 0.9, 1.7, 110, np.geomspace(1, 5000, 9)
    gap = jm.sex_gap(jm.Surface(lambda x, t: mu / t, lambda x, t: c * mu / t), t)
    theta = omega * (special.exprel(-omega * mu / t) - special.exprel(-omega * c * mu / t))
    theta_dot = mu / t**2 * integral(lambda x: x * (np.exp(-x * mu / t) - c * np.exp(-x * c * mu / t)))
    theta_ddot = omega**2 * mu / t**3 * (c * np.exp(-omega * c * mu / t) - np.exp(-omega * mu / t))
    assert_allclose(gap[:3], [theta, theta_dot, theta_ddot], atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    ("female", "male", "cumulative"),
    [
        (FEMALE, MALE, gompertz_cumulative),
        (jm.Makeham(-10, 0.1, 0), FEMALE * (lambda x: jnp.exp(1.25 - 0.012 * x)), gompertz_cumulative),
        (jm.Tabulated(STEPS), jm.Tabulated(STEPS) * RATIO, steps_cumulative),
    ],
    ids=["closed form", "quadrature", "steps"],
)
def test_equations_a17_and_a18_at_birth_and_later(female, male, cumulative):
    surface = jm.CoherentSurface(female, male, rho=0.8)
    gap = np.array(jm.sex_gap(surface, IMPROVEMENTS / 0.8, age=np.array([[0], [20.5]])))
    for row, age in enumerate([0, 20.5]):
        assert_allclose(gap[:, row], appendix_a(cumulative, IMPROVEMENTS, 0.8, age=age), atol=1e-9, rtol=0)


def test_equation_a18_with_improvement_that_varies_in_time():
    def rho(t):
        return 0.5 + 0.3 * jnp.cos(t)

    t = 2 * IMPROVEMENTS
    truth = appendix_a(gompertz_cumulative, t / 2 + 0.3 * np.sin(t), 0.5 + 0.3 * np.cos(t), -0.3 * np.sin(t))
    for by_time in (jm.ByTime(rho), jm.ByTime(rho, integral=lambda t: t / 2 + 0.3 * jnp.sin(t))):
        assert_allclose(jm.sex_gap(jm.CoherentSurface(FEMALE, MALE, by_time), t), truth, atol=1e-9, rtol=0)


def test_improvement_that_varies_by_age():
    """A linear rho(x) keeps the curves Gompertz (Equation 21), so the cumulative hazard is known."""
    t = 5.0

    def integrands(x):
        level, beta = np.exp(np.array([-10, -8.75]) - 0.3 * t), np.array([0.1, 0.088]) + 0.002 * t
        m0, m1, m2 = (
            level * x ** (k + 1) * special.hyp1f1(k + 1, k + 2, beta * x) / (k + 1) for k in range(3)
        )
        first, second = 0.3 * m0 - 0.002 * m1, 0.09 * m0 - 0.0012 * m1 + 4e-6 * m2
        return np.exp(-m0) * [np.ones(2), first, first**2 - second] @ [1, -1]

    gap = jm.sex_gap(jm.CoherentSurface(FEMALE, MALE, jm.ByAge(lambda x: 0.3 - 0.002 * x)), t)
    assert_allclose(gap[:3], integral(integrands), atol=1e-9, rtol=0)


def test_autodiff_passes_through_the_fused_derivatives():
    def gap(t):
        surface = jm.CoherentSurface(jm.Tabulated(STEPS), MALE, rho=1.0)
        return jnp.stack(jm.sex_gap(surface, t)[:2])

    truth = appendix_a(
        lambda x: np.array([steps_cumulative(x)[0], gompertz_cumulative(x)[1]]), IMPROVEMENTS, 1
    )
    assert_allclose(np.transpose(jax.jit(jax.vmap(jax.jacrev(gap)))(IMPROVEMENTS)), truth[1:3], atol=1e-9)


def test_the_trajectory_spans_all_life_expectancies():
    t, e_female, theta = np.array(jm.trajectory(jm.CoherentSurface(FEMALE, MALE, rho=0.02), points=12))
    assert e_female[0] < 1 and e_female[-1] > 109.9 and (np.diff(e_female) > 0).all()
    truth = appendix_a(gompertz_cumulative, 0.02 * t, 0.02)
    assert_allclose([theta, e_female], [truth[0], truth[3]], atol=1e-9, rtol=0)


def test_float32_stays_float32():
    def gaps(alpha, rates):
        gompertz, law = jm.Gompertz(alpha, 0.1), jm.Law(lambda x, a: jnp.exp(a + x / 9), a=alpha, breaks=9.5)
        pairs = [(gompertz, gompertz * 2), (jm.Tabulated(rates), law)]
        return [jm.sex_gap(jm.CoherentSurface(*pair), -50.0) for pair in pairs]

    single = jax.jit(gaps)(np.float32(-10), STEPS.astype(np.float32))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(single)} == {"float32"}
    truth = appendix_a(lambda x: gompertz_cumulative(x)[0] * np.array([1, 2]), np.array([-1.0]), 0.02)
    assert_allclose(single[0], np.ravel(truth), atol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.CoherentSurface(STEPS, MALE), "female must be a schedule"),
        (lambda: jm.CoherentSurface(FEMALE, MALE, rho=jnp.exp), "ByAge.* or ByTime"),
        (lambda: jm.CoherentSurface(FEMALE, MALE, rho=[0.01, 0.02]), "for several rates, use sweep"),
        (lambda: jm.CoherentSurface(FEMALE, MALE, rho=np.nan), "rho must be finite"),
        (lambda: jm.Surface(FEMALE, MALE), "use CoherentSurface"),
        (lambda: jm.Surface(jnp.add, jnp.add, window=(1, 0)), "a later last time"),
        (lambda: jm.sex_gap(FEMALE), "Expected a CoherentSurface"),
        (lambda: jm.zenith(jm.CoherentSurface(FEMALE, MALE), age=-1), "at least 0"),
        (lambda: jm.zenith(jm.CoherentSurface(FEMALE, jm.Tabulated([0.1], [20, 90]))), "starts at age 20"),
        (
            lambda: jm.trajectory(jm.CoherentSurface(FEMALE, MALE), points=1),
            "points must be a whole number of at least 2",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()
