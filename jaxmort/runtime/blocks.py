"""Cutting rows into blocks, and looping over those, inside a program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxmort.runtime.plan import on_gpu

GPU_WIDENING = 256
"""A GPU's block holds this many of a CPU's, where the size of a row is not known."""


def in_turn(fn: Callable[[Any], Any], rows: Any, used: Int[Array, ""] | None = None) -> Any:
    """`fn` of one row after another. Given `used`, only of so many, and the other results are zero."""
    count = len(jax.tree.leaves(rows)[0])
    if used is None:
        return lax.map(fn, rows)
    once = jax.jit(lambda i: fn(jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, i, 0, False), rows)))

    def fill(i: Array, results: Any) -> Any:
        return jax.tree.map(lambda x, new: lax.dynamic_update_index_in_dim(x, new, i, 0), results, once(i))

    empty = jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), once.eval_shape(used))
    return lax.fori_loop(0 * used, used, fill, empty)


def each(fn: Callable[[Any], Any], rows: Any, used: Int[Array, ""] | None = None) -> Any:
    """`fn` of every row: `in_turn` on a CPU, and all at once on a GPU, where a loop leaves the card idle."""
    return jax.vmap(fn)(rows) if on_gpu() else in_turn(fn, rows, used)


def in_blocks(fn: Callable[[Any], Any], rows: Any, block: int) -> Any:
    """`fn` of blocks of rows, on a CPU of at most `block`. That bounds memory and keeps work in the cache.

    The blocks are equal, padded with the last row, so that `fn` is compiled once.
    """
    count = len(jax.tree.leaves(rows)[0])
    blocks = -(-count // (block * GPU_WIDENING if on_gpu() else block))
    if blocks == 1:
        return fn(rows)

    def split(x: Array) -> Array:
        padded = jnp.pad(x, [(0, -count % blocks)] + [(0, 0)] * (x.ndim - 1), mode="edge")
        return padded.reshape(blocks, -1, *x.shape[1:])

    results = in_turn(fn, jax.tree.map(split, rows))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], results)
