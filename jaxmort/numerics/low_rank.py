"""The leading singular terms of a matrix, from the eigenvectors of its smaller Gram matrix.

A batched SVD can hang on several CPU devices, is batched only up to 32 x 32 on a GPU, and has no
gradient where rows are padded with zeros.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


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
    values, vectors = _descending(gram)
    return vectors[:, :count] * _significant(values, count)[None]


@_leading_vectors.defjvp
def _leading_vectors_jvp(count: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # JAX's own rule divides by the gaps between all eigenvalues, of which padding makes many zero.
    values, vectors = _descending(primals[0])
    leading = vectors[:, :count] * _significant(values, count)[None]
    gaps = values[None, :count] - values[:, None]
    inverse = jnp.where(gaps == 0, 0, 1 / jnp.where(gaps == 0, 1, gaps))
    return leading, vectors @ (inverse * (vectors.T @ tangents[0] @ leading))
