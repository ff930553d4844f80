"""Lag polynomials. Here coefficients run along the first axis, lowest power first, and the batch follows."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmort.numerics.arrays import inner

MAX_ORDER = 5
MAX_DIFFERENCES = 2
STATES = MAX_ORDER + MAX_DIFFERENCES
# A model is chosen only if its roots lie outside this circle.
ROOT_MARGIN = 1.01

Terms = Float[Array, "term *batch"]


def padded(terms: Terms, before: int = 0, after: int = 0) -> Terms:
    """With zeros added along the first axis, or terms dropped where a count is negative."""
    return lax.pad(terms, jnp.zeros((), terms.dtype), [(before, after, 0)] + [(0, 0, 0)] * (terms.ndim - 1))


def monic(terms: Terms) -> Terms:
    """1 + c_1 z + c_2 z^2 + ... from the c."""
    return jnp.concatenate([jnp.ones_like(terms[:1]), terms])


def integrated(polynomial: Terms, differences: Int[Array, "*batch"]) -> Terms:
    """The product with (1 - z)^d, for d up to 2."""
    d = differences.astype(polynomial.dtype)
    return padded(polynomial, 0, 2) - d * padded(polynomial, 1, 1) + (d == 2) * padded(polynomial, 2)


def from_partials(partials: Terms, lags: int = MAX_ORDER) -> tuple[Terms, Terms]:
    """The polynomial a with these partial autocorrelations, and the autocovariances of a(B) x = e.

    This is the Durbin-Levinson recursion. Partials in (-1, 1) give exactly the polynomials with all roots
    outside the unit circle (Barndorff-Nielsen and Schou 1973). Autocovariances run from lag 0 to `lags`.
    """

    def step(carry: Any, partial: Array) -> tuple[Any, Array]:
        forward, backward, recent, variance = carry
        correlation = partial * variance - inner(forward[1:], recent)
        backward = padded(backward, 1, -1)
        recent = jnp.concatenate([correlation[None], recent[:-1]])
        variance = variance * (1 - partial**2)
        return (forward - partial * backward, backward - partial * forward, recent, variance), correlation

    one = monic(jnp.zeros_like(partials))
    (polynomial, _, _, variance), correlations = lax.scan(
        step, (one, one, one[:-1], one[0]), padded(partials, 0, lags - len(partials))
    )
    return polynomial, monic(correlations) / variance


def to_partials(polynomial: Terms, radius: float) -> Terms:
    """The partial autocorrelations of a(radius z): in (-1, 1) if no root of a is within the radius."""

    def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        forward, backward = carry
        partial = -backward[0] / forward[0]
        return (forward + partial * backward, padded(backward + partial * forward, -1, 1)), partial

    powers = (radius ** np.arange(len(polynomial))).reshape(-1, *[1] * (polynomial.ndim - 1))
    scaled = polynomial * powers.astype(polynomial.dtype)
    return lax.scan(step, (scaled, scaled[::-1]), length=len(polynomial) - 1, reverse=True)[1]


def quotient(numerator: Terms, denominator: Terms, terms: int) -> Terms:
    """The first terms of a ratio's power series. Both have the same length, and the denominator is monic."""

    def step(rest: Terms, _: None) -> tuple[Terms, Array]:
        return padded(rest - rest[0] * denominator, -1, 1), rest[0]

    return lax.scan(step, numerator, length=terms)[1]
