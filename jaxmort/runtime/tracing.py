"""Tracing a function in either precision."""

import gc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxmort.runtime.compiler import forget
from jaxmort.runtime.jaxprs import JAXPR_CACHES

PRECISIONS = ("float64", "float32")


def usual_precision() -> str:
    """That of JAX's floats at present."""
    return PRECISIONS[jnp.result_type(float) != jnp.float64]


def dtype_of(column: np.ndarray) -> np.dtype:
    """Floats take the program's precision, whatever they were stored in."""
    return jax.dtypes.canonicalize_dtype(float if column.dtype.kind == "f" else column.dtype)


def trace(fn: Callable[..., Any], arguments: tuple[Any, ...], *, usual: bool) -> tuple[ClosedJaxpr, Any]:
    """The program, and its results' shapes. `usual` says that the precision is the caller's own."""

    def anew() -> tuple[ClosedJaxpr, Any]:
        # A new function each time, so that one whose globals have changed cannot go stale.
        return jax.make_jaxpr(lambda *given: fn(*given), return_shape=True)(*arguments)

    traced, results = anew()
    if usual:
        return traced, results
    # JAX 0.12 gives a NumPy array the precision of any trace of it that is still held, ours or another's.
    if any(
        isinstance(x, np.ndarray) and x.dtype.kind == "f" and x.dtype != dtype_of(x) for x in traced.consts
    ):
        del traced
        jax.clear_caches()
        forget()
        for cache in JAXPR_CACHES:
            cache.cache_clear()
        gc.collect()
        traced, results = anew()
    if any(isinstance(x, np.ndarray) for x in traced.consts):
        # Hold copies only, or the user's own arrays would stay in this precision.
        copies = [np.array(x) if isinstance(x, np.ndarray) else x for x in traced.consts]
        traced = jax.make_jaxpr(jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, copies)))(*jax.tree.leaves(arguments))
        gc.collect()
    return traced, results
