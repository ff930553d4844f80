"""Small positive definite matrices, without LAPACK.

On a CPU, batched LAPACK calls wait on the thread pool that runs them, and can hang when several run at
once. Elimination in plain array operations cannot, and it puts the batch in the vector lanes.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Matrix = Float[Array, "n n"]


def positive_inverse(matrix: Matrix) -> Matrix:
    """The inverse, by Gauss-Jordan elimination; NaN unless the matrix is positive definite."""
    index = jnp.arange(len(matrix))

    def sweep(k: int, swept: Matrix) -> Matrix:
        here = index == k
        scale = 1 / jnp.where(swept[k, k] > 0, swept[k, k], jnp.nan)
        row = jnp.where(here, 1, swept[k]) * scale
        others = jnp.where(here[None], 0, swept) - swept[:, k][:, None] * row[None]
        return jnp.where(here[:, None], row[None], others)

    return lax.fori_loop(0, len(matrix), sweep, matrix)


def correlation_root(correlation: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """A Cholesky factor that passes over a variable which the earlier ones determine."""
    position = jnp.arange(correlation.shape[-1])

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        pivot = rest[..., k, k][..., None]
        usable = pivot > jnp.finfo(rest.dtype).eps ** 0.5
        column = jnp.where(usable & (position >= k), rest[..., k] / jnp.sqrt(jnp.where(usable, pivot, 1)), 0)
        return rest - column[..., :, None] * column[..., None, :], column

    return jnp.moveaxis(lax.scan(eliminate, correlation, position)[1], 0, -1)
