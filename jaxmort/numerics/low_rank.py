"""The leading singular terms of a matrix, from the eigenvectors of its smaller Gram matrix.

A batched SVD can hang on several CPU devices, is batched only up to 32 x 32 on a GPU, and has no
gradient where rows are padded with zeros.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.numerics.linalg import positive_inverse


def leading_terms(
    matrix: Float[Array, "year age"], count: int
) -> tuple[Float[Array, "term year"], Float[Array, "term age"]]:
    """Scores and loadings whose product `scores.T @ loadings` is the best fit of rank `count`.

    Each row of the loadings has length 1 and a sum that is not negative. Terms beyond the matrix's rank
    are zero in both.
    """
    years, ages = matrix.shape
    kept = min(count, years, ages)
    if ages <= years:
        loadings = _leading_vectors(matrix.T @ matrix, kept).T
    else:
        loadings = _leading_vectors(matrix @ matrix.T, kept).T @ matrix
    squares = jnp.sum(loadings**2, axis=1, keepdims=True)
    loadings = loadings / jnp.sqrt(jnp.where(squares > 0, squares, 1))
    loadings = jnp.where(loadings.sum(axis=1, keepdims=True) < 0, -loadings, loadings)
    loadings = jnp.pad(loadings, ((0, count - kept), (0, 0)))
    return loadings @ matrix.T, loadings


def _significant(values: Float[Array, " n"], count: int) -> Array:
    return values[:count] > 64 * jnp.finfo(values.dtype).eps * values[0]


def _descending(gram: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    values, vectors = jnp.linalg.eigh(gram)
    return values[::-1], vectors[:, ::-1]


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _leading_vectors(gram: Float[Array, "n n"], count: int) -> Float[Array, "n term"]:
    if count == 1:
        return _first_vector(gram)[:, None]
    values, vectors = _descending(gram)
    return vectors[:, :count] * _significant(values, count)[None]


def _first_vector(gram: Float[Array, "n n"]) -> Float[Array, " n"]:
    """By squaring the matrix until its rank is 1. Unlike LAPACK, any device batches that at any size."""
    precision = jnp.finfo(gram.dtype)

    def with_trace_one(matrix: Array) -> tuple[Array, Array]:
        trace = jnp.sum(jnp.where(np.eye(len(gram), dtype=bool), matrix, 0))
        return matrix / jnp.where(trace == 0, 1, trace), trace

    def going(state: tuple[Array, Array, Array]) -> Array:
        # The square's trace falls short of 1 by twice the second eigenvalue, which has since been squared.
        return (state[1] > 0) & (state[1] < 1 - precision.eps**0.5) & (state[2] < precision.nmant)

    def square(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        return *with_trace_one(jnp.matmul(state[0], state[0], precision="highest")), state[2] + 1

    power = jax.lax.while_loop(
        going, square, (with_trace_one(gram)[0], jnp.asarray(0.5, gram.dtype), jnp.int32(0))
    )[0]
    lengths = jnp.sqrt(jnp.sum(power**2, axis=1))
    longest = jnp.argmax(lengths)
    return power[longest] / jnp.where(lengths[longest] == 0, 1, lengths[longest])


@_leading_vectors.defjvp
def _leading_vectors_jvp(count: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    if count == 1:
        return _first_vector_jvp(primals[0], tangents[0])
    # JAX's own rule divides by the gaps between all eigenvalues, of which padding makes many zero.
    values, vectors = _descending(primals[0])
    leading = vectors[:, :count] * _significant(values, count)[None]
    gaps = values[None, :count] - values[:, None]
    inverse = jnp.where(gaps == 0, 0, 1 / jnp.where(gaps == 0, 1, gaps))
    return leading, vectors @ (inverse * (vectors.T @ tangents[0] @ leading))


def _first_vector_jvp(gram: Float[Array, "n n"], change: Float[Array, "n n"]) -> tuple[Array, Array]:
    """(value - G) dv = dG v across v. With v's own direction filled in, that matrix is positive definite."""
    vector = _leading_vectors(gram, 1)
    value = jnp.sum(vector * (gram @ vector))
    shifted = value * (jnp.eye(len(gram), dtype=gram.dtype) + vector @ vector.T) - gram
    push = change @ vector
    return vector, jnp.nan_to_num(positive_inverse(shifted)) @ (push - vector @ (vector.T @ push))
