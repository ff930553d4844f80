"""Small positive definite matrices, without LAPACK.

On a CPU, batched LAPACK calls wait on the thread pool that runs them, and can hang when several run at
once. Elimination in plain array operations cannot, and it puts the batch in the vector lanes.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

Matrix = Float[Array, "n n"]


def swept(
    table: Float[Array, "n column"], count: Int[Array, ""] | None = None
) -> tuple[Float[Array, "n column"], Float[Array, "turn n"]]:
    """[A^-1 | A^-1 B] from [A | B], by Gauss-Jordan elimination; NaN unless A is positive definite.

    Beside it come each row's pivot and its part of B, as they stood at its turn. If A is a covariance and B
    holds observations, those are the one-step variances and errors (Goodnight 1979). Past the first `count`
    rows, A must be the identity and B zero.
    """
    size, columns = len(table), np.arange(table.shape[1], dtype=np.int32)

    def crossing(table: Array, k: Array) -> tuple[Array, Array, Array]:
        row, column = (
            lax.dynamic_index_in_dim(table, k, a, False, allow_negative_indices=False) for a in (0, 1)
        )
        pivot = lax.dynamic_slice_in_dim(row, k, 1, allow_negative_indices=False)
        return jnp.where(columns == k, 1, row), column, pivot

    # The next row and column are carried: XLA does not vectorise arithmetic that it fuses with a look-up.
    def sweep(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        table, turns, row, column, pivot = carry
        here = columns == k
        turns = jnp.where(here[None, :size], jnp.concatenate([pivot, row[size:]])[:, None], turns)
        row = row * (1 / jnp.where(pivot > 0, pivot, jnp.nan))
        others = jnp.where(here[None], 0, table) - column[:, None] * row[None]
        table = jnp.where(here[:size, None], row[None], others)
        return table, turns, *crossing(table, k + 1)

    first, last = (0, size) if count is None else (0 * count, count)
    turns = jnp.zeros((1 + len(columns) - size, size), table.dtype).at[0].set(1)
    return lax.fori_loop(first, last, sweep, (table, turns, *crossing(table, jnp.asarray(first))))[:2]


def positive_inverse(matrix: Matrix) -> Matrix:
    """The inverse; NaN unless the matrix is positive definite."""
    return swept(matrix)[0]


def cholesky(matrix: Float[Array, "*batch row n"], least_pivot: float = 0) -> Float[Array, "*batch row n"]:
    """L with L L' = A, and below it B L'^-1 if A has further rows B below it.

    A variable whose pivot is at most `least_pivot` is taken as determined by the earlier ones, and its
    column is zero.
    """
    position, size = jnp.arange(matrix.shape[-2]), matrix.shape[-1]

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        pivot = rest[..., k, k][..., None]
        usable = pivot > least_pivot
        column = jnp.where(usable & (position >= k), rest[..., k] / jnp.sqrt(jnp.where(usable, pivot, 1)), 0)
        return rest - column[..., :, None] * column[..., None, :size], column

    return jnp.moveaxis(lax.scan(eliminate, matrix, position[:size])[1], 0, -1)


def correlation_root(correlation: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """A triangular root of a correlation matrix that may be singular."""
    return cholesky(correlation, float(jnp.finfo(correlation.dtype).eps) ** 0.5)


def inverse_root(matrix: Matrix) -> Matrix:
    """The inverse of the Cholesky factor."""
    return cholesky(jnp.concatenate([matrix, jnp.eye(len(matrix), dtype=matrix.dtype)]))[len(matrix) :].T
