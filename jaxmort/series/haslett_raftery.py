"""Haslett and Raftery's (1989) approximate ARFIMA likelihood.

The series is whitened as fractional noise, and the ARMA part is fitted to the result by conditional least
squares. Nothing is charged for how far the ARMA part starts from its mean, as the exact likelihood does.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from jaxmort.series.memory import convolved, fractional_weights
from jaxmort.series.polynomials import padded, quotient


def approximate_errors(
    values: Float[Array, " time"], d: Float[Array, ""], polynomials: Float[Array, "6 2"], lags: Int[Array, ""]
) -> tuple[Float[Array, " time"], Float[Array, ""]]:
    """The one-step errors given the first `lags` values, and the log determinant of the whitening.

    `values` are centred. One that is missing counts as 0, and has no error.
    """
    seen, time = ~jnp.isnan(values), np.arange(len(values))
    k = np.maximum(time, 1).astype(values.dtype)
    # Hosking's (1981) prediction weights are those of (1 - B)^d, times a ratio of two of these.
    taper = jnp.cumprod(jnp.where(time == 0, 1, 1 - d / k))
    first = gammaln(1 - 2 * d) - 2 * gammaln(1 - d)
    log_variances = jnp.cumsum(jnp.where(time == 0, first, jnp.log1p(-((d / (k - d)) ** 2))))
    sides = jnp.stack([jnp.where(seen, values, 0), seen.astype(values.dtype)]) * taper[None]
    scale = jnp.where(seen, jnp.exp(-log_variances / 2) / taper, 0)
    own, unit = convolved(fractional_weights(-d, len(time)), sides) * scale[None]
    white = own - own @ unit / (unit @ unit) * unit

    ar, ma = polynomials.T
    counted = seen & (time >= lags)
    filtered = jnp.where(counted, convolved(padded(ar, 0, len(time) - len(ar)), white), 0)
    errors = convolved(quotient(jnp.zeros_like(ma).at[0].set(1), ma, len(time)), filtered)
    return jnp.where(counted, errors, 0), jnp.sum(log_variances, where=seen)
