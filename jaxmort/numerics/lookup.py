"""A smooth function of one number as a table of short polynomials, for when it is needed very many times."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

PIECES, TERMS = 128, 8
_NODES = np.polynomial.chebyshev.chebpts1(TERMS)
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))

Scalar = Float[Array, ""]


class Lookup(NamedTuple):
    """Interpolants at the Chebyshev points of equal pieces of [low, high].

    It gives NaN outside that range, and in any piece where it might not be exact to rounding.
    """

    low: Scalar
    high: Scalar
    coefficients: Float[Array, "term piece"]

    @staticmethod
    def points(low: Scalar, high: Scalar) -> Float[Array, " point"]:
        """Where the function must be evaluated."""
        shares = (np.arange(PIECES) + (_NODES[:, None] + 1) / 2).ravel() / PIECES
        return low + (high - low) * shares.astype(low.dtype)

    @classmethod
    def of(cls, low: Scalar, high: Scalar, values: Float[Array, " point"]) -> "Lookup":
        """The table of the function that has these values at the `points`."""
        by_piece = values.reshape(TERMS, PIECES)
        coefficients = _TO_POWERS.astype(values.dtype) @ (by_piece - by_piece[:1])
        # The last Chebyshev coefficient. Those left out are smaller still.
        last = jnp.abs(coefficients[-1]) / 2 ** (TERMS - 2)
        exact = last <= jnp.finfo(values.dtype).eps ** 0.75 * jnp.abs(by_piece[0])
        return cls(low, high, coefficients.at[0].add(jnp.where(exact, by_piece[0], jnp.nan)))

    def __call__(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        position = (x - self.low) * (PIECES / (self.high - self.low))
        piece = jnp.clip(position.astype(jnp.int32), 0, PIECES - 1).astype(jnp.uint32)
        within, value = 2 * (position - piece.astype(x.dtype)) - 1, jnp.zeros_like(x)
        for term in reversed(range(TERMS)):
            value = value * within + self.coefficients[term].at[piece].get(mode="promise_in_bounds")
        return jnp.where(jnp.abs(within) <= 1, value, jnp.nan)
