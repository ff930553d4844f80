"""Azzalini's (1985) skew-normal density, exact and differentiable far into its thin tail."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmort.numerics.arrays import polynomial

Values = Float[Array, "..."]

_ROOT_2_PI = math.sqrt(2 * math.pi)
# Phi(u) = phi(u) / -u times this series in 1 / u^2, as u goes to minus infinity.
_ASYMPTOTIC = (1, -1, 3, -15, 105, -945, 10395)


def log_density(y: Values, location: Values, scale: Values, shape: Values) -> Values:
    """The logarithm of 2 phi(z) Phi(shape z) / scale, with z = (y - location) / scale."""
    z = (y - location) * (1 / scale)
    return _log_cdf(shape * z) - z**2 / 2 - jnp.log(scale * (_ROOT_2_PI / 2))


def standard_moments(shape: Values) -> tuple[Values, Values]:
    """The mean and the standard deviation at location 0 and scale 1."""
    mean = math.sqrt(2 / math.pi) * shape * lax.rsqrt(1 + shape**2)
    return mean, jnp.sqrt(1 - mean**2)


def location_information(shape: Values) -> Values:
    """Fisher's information on the location at scale 1, in the approximation of Bayes and Branco (2007)."""
    return 1 + 2 / math.pi * shape**2 * lax.rsqrt(1 + 8 / math.pi**2 * shape**2)


def _log_cdf_and_slope(u: Values) -> tuple[Values, Values]:
    # JAX's `log_ndtr` takes three logarithms for this one, and its slope is lost to cancellation in the tail.
    edge = -25 if u.dtype == jnp.float64 else -9
    inside = u > edge
    near, far = jnp.where(inside, u, 0), jnp.where(inside, edge, u)
    cdf, mills = lax.erfc(near * -math.sqrt(0.5)) / 2, polynomial(_ASYMPTOTIC, (1 / far) ** 2) / -far
    value = jnp.log(jnp.where(inside, cdf, mills / _ROOT_2_PI)) - jnp.where(inside, 0, far**2 / 2)
    return value, jnp.where(inside, jnp.exp(-(near**2) / 2) / _ROOT_2_PI, 1) / jnp.where(inside, cdf, mills)


@jax.custom_jvp
def _log_cdf(u: Values) -> Values:
    return _log_cdf_and_slope(u)[0]


@_log_cdf.defjvp
def _log_cdf_jvp(primals: tuple[Values], tangents: tuple[Values]) -> tuple[Values, Values]:
    value, slope = _log_cdf_and_slope(primals[0])
    return value, slope * tangents[0]
