import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxmort.numerics.skew_normal import location_information, log_density, standard_moments

FAR = np.geomspace(1e-3, 1e9, 120)
Y, SHAPE = (x.ravel() for x in np.meshgrid([*-FAR, 0.3, *FAR], [-60, -4.8, -0.1, 0, 0.06, 1, 25]))
with_slopes = jax.jit(jax.vmap(jax.value_and_grad(log_density, (0, 1, 2, 3)), (0, None, None, 0)))


def test_the_density_is_scipys():
    value, _ = with_slopes(Y, 0.3, 0.7, SHAPE)
    np.testing.assert_allclose(value, stats.skewnorm.logpdf(Y, SHAPE, 0.3, 0.7), rtol=1e-13, atol=1e-14)


def test_gradients_are_exact_far_into_the_tails():
    z = (Y - 0.3) / 0.7
    mills = np.sqrt(2 / np.pi) / special.erfcx(-SHAPE * z / np.sqrt(2))
    by_y = (SHAPE * mills - z) / 0.7
    expected = by_y, -by_y, -by_y * z - 1 / 0.7, z * mills
    np.testing.assert_allclose(with_slopes(Y, 0.3, 0.7, SHAPE)[1], expected, rtol=1e-11, atol=1e-13)


def test_single_precision_stays_finite():
    value, slopes = with_slopes(*(np.float32(x) for x in (Y, 0.3, 0.7, SHAPE)))
    assert value.dtype == np.float32
    assert np.isfinite([value, *slopes]).all()


@pytest.mark.parametrize("shape", [-3.0, 0.0, 0.5, 20.0])
def test_moments_and_information(shape):
    law = stats.skewnorm(shape)
    np.testing.assert_allclose(jax.jit(standard_moments)(shape), [law.mean(), law.std()], atol=1e-14)
    z = np.linspace(-9, 9, 20001)
    information = np.trapezoid(np.gradient(law.logpdf(z), z) ** 2 * law.pdf(z), z)
    assert jax.jit(location_information)(shape) == pytest.approx(information, rel=0.03)
