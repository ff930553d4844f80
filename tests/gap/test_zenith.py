import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special

import jaxmort as jm
from jaxmort.gap import stationary
from jaxmort.gap.gompertz_zenith import near_start


def scipy_zenith(alpha, beta, delta_alpha, delta_beta, rho, omega):
    """t, a_max and theta_max, from the root of Equation A17."""
    x, weights = (omega / 2 * v for v in special.roots_legendre(200))
    slopes = np.array([[beta], [beta + delta_beta]])
    shape = np.exp([[0], [delta_alpha]]) * np.expm1(slopes * (x + omega / 2)) / slopes

    def moments(level, power):
        z = np.exp(level) * shape
        return z**power * np.exp(-z) @ weights

    level = optimize.brentq(lambda level: moments(level, 1) @ [1, -1], -14, -2, xtol=1e-14)
    female, male = moments(level, 0)
    return np.array([(alpha - level) / rho, female, female - male])


def our_zenith(alpha, beta, delta_alpha, delta_beta, rho, omega):
    female = jm.Gompertz(alpha, beta)
    peak = jm.zenith(jm.CoherentSurface(female, female * jm.Gompertz(delta_alpha, delta_beta), rho, omega))
    return jnp.stack(peak[:3]), (jnp.stack(peak[:3]), peak.status)


def test_gompertz_zeniths_their_statuses_and_their_gradients_in_every_parameter():
    found = [
        [-10, 0.1, 1.25, -0.012, 0.02, 110],
        [-7, 0.1, 2.2, -0.021, -0.5, 110],
        [-9, 0.09, 0.05, 0.001, 1, 90],
    ]
    men_outlive, equal, still = ([-10, 0.1, delta, 0, rho, 110] for delta, rho in ((-1, 1), (0, 1), (1, 0)))
    cases = np.array([*found, men_outlive, equal, still, [np.nan, *found[0][1:]]])
    jacobian = jax.jacrev(lambda p: our_zenith(*p), has_aux=True)
    gradients, (values, status) = jax.tree.map(np.asarray, jax.jit(jax.vmap(jacobian))(cases))
    assert status.tolist() == [jm.Status.OK] * 3 + [jm.Status.NO_MAXIMUM] * 3 + [jm.Status.NOT_FINITE]
    assert np.isnan(values[3:]).all() and (gradients[3:6] == 0).all()
    assert_allclose(values[:2, 1:], [[33.45497, 9.19627], [38.6576, 16.6495]], atol=5e-5)
    for case, value, gradient in zip(cases[:3], values, gradients, strict=False):
        assert_allclose(value, scipy_zenith(*case), atol=1e-8, rtol=0)
        steps = 1e-5 * np.maximum(np.abs(case), 0.01)
        differences = [scipy_zenith(*case + step) - scipy_zenith(*case - step) for step in np.diag(steps)]
        assert_allclose(gradient, np.transpose(differences) / (2 * steps), rtol=1e-5, atol=1e-6)


def test_the_higher_of_two_modes_is_taken_whichever_comes_first():
    barriers = np.array([[70], [50]])
    rates = np.where(np.arange(120) < barriers, 1.0, 50.0)
    peak = np.array(jm.zenith(jm.CoherentSurface(jm.Tabulated(rates), jm.Tabulated(2 * rates), 1, 120)))
    t = np.arange(0, 12, 1e-4)

    def expectancy(m):
        young, old = barriers, 120 - barriers
        return young * special.exprel(-m * young) + np.exp(-m * young) * old * special.exprel(-50 * m * old)

    theta = expectancy(np.exp(-t)) - expectancy(2 * np.exp(-t))
    assert peak[0, 0] < 5 < peak[0, 1]
    assert_allclose(peak[0], t[theta.argmax(axis=1)], atol=1e-4)
    assert_allclose(peak[2], theta.max(axis=1), atol=1e-7)


def test_the_zenith_of_a_pair_of_functions_on_a_half_line():
    """Section 3.2: mu / t against 2 mu / t."""
    peak = jm.zenith(jm.Surface(lambda x, t: 0.9 / t, lambda x, t: 1.8 / t, window=(0, np.inf)))

    def equation_15(t):
        return integrate.quad(lambda x: x * (np.exp(-0.9 * x / t) - 2 * np.exp(-1.8 * x / t)), 0, 110)[0]

    t = optimize.brentq(equation_15, 10, 1000)
    female, male = 110 * special.exprel(-110 * np.array([0.9, 1.8]) / t)
    assert_allclose(peak, [t, female, female - male, jm.Status.OK], atol=1e-8)


def test_float32_stays_float32():
    values, (_, status) = jax.jit(our_zenith)(*np.float32([-10, 0.1, 1.25, -0.012, 0.02, 110]))
    assert values.dtype == np.float32 and status == jm.Status.OK
    assert_allclose(values, scipy_zenith(-10, 0.1, 1.25, -0.012, 0.02, 110), rtol=1e-4)


def test_gompertz_zeniths_without_a_scan_are_the_scans():
    """Far beyond human values too: no maximum, a maximum that omega makes, flat laws, and rates that rise."""
    low, high = [-13, 0.002, -0.5, -0.03, -0.03, 0, 70], [-5, 0.2, 2.5, 0.02, 0.05, 65, 130]
    cases = np.random.default_rng(0).uniform(low, high, (2048, 7))
    cases[:3, 2:5] = [[0, 0, 0.02], [1, 0, 0.02], [1, -0.01, 0]]

    def both(case):
        alpha, beta, delta_alpha, delta_beta, rho, age, omega = case
        laws = jm.Gompertz(alpha, beta), jm.Gompertz(alpha + delta_alpha, beta + delta_beta)
        surface = jm.CoherentSurface(*laws, rho, omega)
        return (
            jm.zenith(surface, age=age),
            stationary._by_scan(surface, age),
            near_start(*laws, age, omega)[3],
        )

    found, scanned, direct = jax.jit(jax.vmap(both))(cases)
    assert 0.5 < direct.mean() < 0.9
    np.testing.assert_array_equal(found.status, scanned.status)
    np.testing.assert_allclose(found[1:3], scanned[1:3], rtol=0, atol=1e-8)
    np.testing.assert_allclose(found.t * cases[:, 4], scanned.t * cases[:, 4], rtol=0, atol=1e-8)
