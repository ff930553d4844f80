"""Special functions, written so that XLA vectorises them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmort.numerics.arrays import polynomial

_HALF_LOG_2 = math.log(2) / 2
_TAYLOR = [(-1) ** k / math.factorial(k + 1) for k in range(16)]
# The series, economised: degree 10 is exact to rounding for |h| <= log(2) / 2.
_ECONOMISED = (
    np.polynomial.Polynomial(_TAYLOR)
    .convert(domain=[-_HALF_LOG_2, _HALF_LOG_2], kind=np.polynomial.Chebyshev)
    .cutdeg(10)
    .convert(kind=np.polynomial.Polynomial)
    .coef
)


@jax.jit
def plain_mean_survival(h: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`mean_survival` in operations that autodiff follows, to any order and through h = 0."""
    small = jnp.abs(h) < _HALF_LOG_2
    near, far = jnp.where(small, h, 0), jnp.where(small, 1, h)
    terms = len(_TAYLOR) if h.dtype == jnp.float64 else 9
    return jnp.where(small, polynomial(_TAYLOR[:terms], near), (1 - jnp.exp(-far)) / far)


@jax.custom_jvp
@jax.jit
def mean_survival(h: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """(1 - exp(-h)) / h: the mean of the survival curve over an interval with total hazard h.

    With h = k log 2 + r, exp(-h) = 2^-k (1 - r P(r)), where P is this same function for small r. So one
    polynomial does the work of both `exp` and the series, in two thirds of the time of XLA's `expm1`.
    """
    if h.dtype != jnp.float64:
        return plain_mean_survival(h)
    power, r = _halvings(h)
    return jnp.where(h == 0, 1, ((1 - power) + power * r * polynomial(_ECONOMISED, r)) / h)


def decay(h: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """exp(-h) and 1 - exp(-h), with h held where neither overflows. It is not for autodiff."""
    if h.dtype != jnp.float64:
        h = jnp.clip(h, -80, 80)
        return jnp.exp(-h), -jnp.expm1(-h)
    power, r = _halvings(h)
    terms, x = _ECONOMISED.tolist(), r
    while len(terms) > 1:  # Estrin's scheme, whose products do not wait for each other.
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    lost = power * r * terms[0]
    return power - lost, (1 - power) + lost


@jax.custom_jvp
def bounded_exp(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """exp(x) from `decay`, which is quicker than XLA's."""
    return decay(-x)[0]


bounded_exp.defjvps(lambda tangent, value, _: tangent * value)


def _halvings(h: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """2^-k and r, where h = k log 2 + r."""
    # `where` is one instruction; `clip` takes several, to order NaNs.
    bounded = jnp.where(h > 700, 700, jnp.where(h < -700, -700, h))
    k = lax.round(bounded / math.log(2), lax.RoundingMethod.TO_NEAREST_EVEN)
    exponent_bits = lax.bitcast_convert_type((2.0**52 + 1023) - k, jnp.int64) << 52
    return lax.bitcast_convert_type(exponent_bits, jnp.float64), bounded - k * math.log(2)


@mean_survival.defjvp
def _mean_survival_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return jax.jvp(plain_mean_survival, primals, tangents)


def _continued_fraction(depth: int) -> tuple[list[int], list[int]]:
    """Numerator and denominator, in powers of 1/z, of 1/(z+1 - 1/(z+3 - 4/(z+5 - ...))), times z."""
    top, bottom = np.array([0], object), np.array([1], object)
    for k in range(depth, 0, -1):
        scaled = np.convolve(bottom, np.array([2 * k - 1, 1], object))
        scaled[: len(top)] -= k * k * top
        top, bottom = bottom, scaled
    return list(top[::-1]), list(bottom[::-1])


_SPLIT = 4.0
_SERIES = [-np.euler_gamma] + [(-1) ** (k + 1) / (k * math.factorial(k)) for k in range(1, 31)]
_TOP, _BOTTOM = _continued_fraction(22)


@jax.jit
def scaled_exp1(z: Float[Array, "*shape"], log_z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """exp(z) E1(z) in float64, to 1e-13, for z >= 0. Callers have the logarithm, which XLA is slow at."""
    inverse = 1 / z
    fraction = inverse * polynomial(_TOP, inverse) / polynomial(_BOTTOM, inverse)
    return jnp.where(z < _SPLIT, jnp.exp(z) * (polynomial(_SERIES, z) - log_z), fraction)
