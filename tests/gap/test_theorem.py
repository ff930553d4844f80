import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy import integrate

import jaxmort as jm
from jaxmort.gap.theorem import HYPOTHESES

FEMALE = jm.Gompertz(-10.0, 0.1)


def checked(surface):
    return jax.tree.map(np.asarray, jm.check_unimodality(surface))


def failing(check, item=()):
    return {name for name in HYPOTHESES if not getattr(check, name).holds[item]}


def equation_26(z, t, delta_alpha, delta_beta):
    level = np.exp(-10 - 0.02 * t)
    below = (level + 0.1 * z) * (level * np.exp(delta_alpha) + (0.1 + delta_beta) * z)
    return level * (delta_beta + 0.1 * (1 - np.exp(delta_alpha))) / below


def test_equation_26_in_closed_form_and_by_numerical_inversion():
    z, t = np.array([0, 1e-3, 0.1, 1, 5, 1e4]), np.array([[-100.0], [0], [30]])
    truth = np.where(z < 1e4, equation_26(z, t, 1.25, -0.012), np.nan)
    for male in (jm.Gompertz(-8.75, 0.088), jm.Makeham(-8.75, 0.088, 0)):
        assert_allclose(jm.condition_18(jm.CoherentSurface(FEMALE, male), z, t), truth, rtol=1e-9)


def test_the_counterexample_has_two_modes_and_fails_condition_18():
    check = checked(jm.CoherentSurface(jm.TwoLevel(), jm.TwoLevel() * 2, rho=1.0, omega=120))
    assert check.modes == 2 and not check.theorem_applies and failing(check) == {"condition_18"}
    assert check.condition_18.judged and check.condition_18.margin < 0
    points = check.stationary
    assert points.sign.tolist() == [-1, 1, -1, 0, 0, 0, 0, 0]
    assert (np.sign(points.theta_ddot[:3]) == points.sign[:3]).all() and np.isnan(points.t[3:]).all()

    x = np.linspace(0, 120, 24_001)
    s = np.clip((x - 60) / 5, 0, 1)
    cumulative = x + 49 * (5 * (s**3 - s**4 / 2) + np.maximum(x - 65, 0))
    female = np.exp(-1 - points.t[:3, None]) * cumulative
    theta_dot = integrate.simpson(female * (np.exp(-female) - 2 * np.exp(-2 * female)), x=x)
    assert_allclose(
        points.theta[:3], integrate.simpson(np.exp(-female) - np.exp(-2 * female), x=x), atol=1e-8
    )
    assert_allclose(theta_dot, 0, atol=1e-8)


def test_condition_18_is_not_judged_on_steps():
    table = jm.Tabulated(np.exp(-10 + 0.1 * np.arange(110)))
    check = checked(jm.CoherentSurface(table, table * 2))
    assert failing(check) == {"condition_18"} and not check.theorem_applies and check.modes == 1
    assert not check.condition_18.judged and np.isnan(check.condition_18.margin)


def test_a_step_hidden_in_a_function_is_found():
    law = jm.Law(lambda x, jump: jnp.exp(-9 + 0.1 * x + jump * (x > 50.3)), jump=np.array([0, 0.01]))
    assert np.isnan(jm.condition_18(jm.CoherentSurface(FEMALE, law), 0.5)).tolist() == [False, True]


def test_a_pair_of_functions_is_judged_over_time():
    """The sexes improve at different rates, and males more slowly at higher ages."""
    surface = jm.Surface(
        lambda x, t: jnp.exp(-10 + 0.1 * x - 0.02 * t),
        lambda x, t: jnp.exp(-9 + 0.1 * x - (0.018 - 1e-5 * x) * t),
    )
    check = checked(surface)
    assert check.positive_improvement.holds and check.full_range.holds and not check.theorem_applies
    for hypothesis, margin in [
        (check.uniform_improvement, -0.0011),
        (check.positive_improvement, 0.0169),
        (check.constant_ratio, -0.0031),
    ]:
        assert_allclose([hypothesis.margin, hypothesis.age], [margin, 110])
    assert {"uniform_improvement", "constant_ratio", "ratio_above_one"} <= failing(check)
    _, _, margin, age, t = check.ratio_above_one
    assert_allclose(margin, np.expm1(1 + (0.002 + 1e-5 * age) * t))


def test_a_hazard_of_zero_or_infinity_at_birth_spoils_no_hypothesis():
    """For Weibull hazards, mu' / mu^2 is (1 - 1 / shape) / z, whatever their level."""

    def weibull(x, shape, c):
        return c * shape / 85 * (x / 85) ** (shape - 1)

    shapes = np.array([8, 7.3, 1.5, 0.7, 8, 8])
    female = jm.Law(weibull, shape=shapes, c=1.0)
    male = jm.Law(weibull, shape=shapes + np.array([0, 0, 0, 0, 0, 0.1]), c=np.array([1.5] * 4 + [0.9, 1.5]))
    check = checked(jm.CoherentSurface(female, male, rho=jm.ByTime(lambda t: 0.02, lambda t: 0.02 * t)))
    assert all(getattr(check, name).judged.all() for name in HYPOTHESES)
    assert [failing(check, i) for i in range(5)] == [set()] * 4 + [{"ratio_above_one"}]
    assert "condition_18" in failing(check, 5)
    assert_allclose(check.ratio_above_one.margin[:5], [0.5] * 4 + [-0.1])
    assert_allclose(check.positive_improvement.margin, 0.02)
