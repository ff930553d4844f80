import jax
import numpy as np

from jaxmort.numerics.special import bounded_exp, decay


def test_decay_keeps_the_digits_of_both_survival_and_death():
    h = np.concatenate([np.geomspace(1e-300, 40, 500), -np.geomspace(1e-9, 40, 100), [0, np.nan]])
    np.testing.assert_allclose(jax.jit(decay)(h), [np.exp(-h), -np.expm1(-h)], rtol=1e-14)


def test_the_bounded_exponential_is_its_own_derivative_and_stays_finite():
    x = np.array([-np.inf, -12.0, 0.3, np.inf])
    found = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(bounded_exp))))(x)
    np.testing.assert_allclose(found, [np.exp(x.clip(-700, 700))] * 2, rtol=1e-12)
