"""The forms that a GPU gets, run here against those that a CPU gets."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmort.lifetable import cumulative, recurrence


def test_the_loop_free_sums_equal_the_recurrence_from_no_deaths_to_instant_death():
    widths = jnp.array([0.0, 1, 4, *[5] * 18])
    shape = jnp.exp(0.45 * jnp.arange(21) - 9).at[4].set(0)

    def both(level):
        rates = level * shape
        lived, survive = widths / (1 + rates), jnp.exp(-rates * widths)
        value, slope, curvature = recurrence.improved_expectancy(rates, widths, jnp.zeros(()))
        scanned = [value, slope, slope + curvature, recurrence.stepwise_expectancy(rates, widths, 3.0)]
        summed = [*cumulative.moments(rates, widths), cumulative.expectancy(rates, widths, jnp.array(3.0))]
        return (
            jnp.append(jnp.stack(scanned), recurrence.expectancies(lived, survive)),
            jnp.append(jnp.stack(summed), cumulative.expectancies(lived, survive)),
        )

    scanned, summed = jax.jit(jax.vmap(both))(jnp.array([0, 1e-9, 1e-3, 1, 1e3, 1e6, 1e200]))
    np.testing.assert_allclose(summed, scanned, rtol=0, atol=1e-12, equal_nan=False)
