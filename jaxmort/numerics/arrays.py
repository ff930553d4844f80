"""Turning arguments into arrays, and checking those whose values are known."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmort.messages import InputError


def floats(value: Any) -> Float[Array, "..."]:
    """A floating-point array. Python numbers stay weakly typed, so they take the other inputs' dtype."""
    if not isinstance(value, jax.Array):
        if type(value) in (int, float):
            return jax.device_put(float(value))
        traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
        if not traced and np.asarray(value).dtype.kind not in "biuf":
            raise InputError(f"Expected a number or an array of numbers, not {type(value).__name__}.")
        value = jnp.asarray(value if traced else np.asarray(value))
    return value if jnp.issubdtype(value.dtype, jnp.floating) else value * 1.0


def known(value: Any) -> np.ndarray | None:
    """The values as a NumPy array, or None under `jit`, `vmap` or `grad`, where they cannot be read."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return None
    return np.asarray(value)


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of these is JAX's, and otherwise NumPy, which compiles nothing."""
    return jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(arrays)) else np


def unless(rare: Any, then: Any, usual: Any) -> Any:
    """`where`, with the shape and dtype of `usual`. If NumPy finds nothing `rare`, it makes no copy."""
    xp = namespace(rare, then, usual)
    return usual if xp is np and not rare.any() else xp.where(rare, then, usual)


def for_some(wanted: Any, fn: Callable[..., Any], *rows: Any, otherwise: Any) -> Any:
    """`fn` of the `wanted` rows, which it gets on one first axis, and `otherwise` in the rest.

    NumPy computes only those. JAX computes all or none, so `fn` must have a finite gradient in any row.
    """
    if namespace(wanted, rows, otherwise) is np:
        if not wanted.any():
            return otherwise
        result = np.array(otherwise, order="C")
        result[wanted] = fn(*jax.tree.map(lambda x: x[wanted], rows))
        return result

    def of_all() -> Array:
        found = fn(*jax.tree.map(lambda x: jnp.reshape(x, (-1, *x.shape[wanted.ndim :])), rows))
        chosen = jnp.expand_dims(wanted, tuple(range(wanted.ndim, otherwise.ndim)))
        return jnp.where(chosen, found.reshape(otherwise.shape), otherwise)

    return lax.cond(wanted.any(), of_all, lambda: jnp.asarray(otherwise))


def refuse(value: Any, bad: Callable[[np.ndarray], Any], rule: str) -> None:
    """Raise an `InputError` that states `rule` if the values are known and any of them is `bad`."""
    values = known(value)
    if values is not None and values.dtype.kind in "iuf" and np.any(wrong := bad(values)):
        index = tuple(int(i) for i in np.argwhere(wrong)[0])
        found = np.broadcast_to(values, np.shape(wrong))[index]
        raise InputError(f"{rule}, but found {found:g}{f' at index {list(index)}' if index else ''}.")


def unless_negative(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """NaN in place of each negative value, for traced ones that `refuse` cannot see."""
    return jnp.where(values < 0, jnp.nan, values)


def polynomial(coefficients: Any, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Horner's rule, lowest power first. `jnp.polyval` scans, which keeps XLA from fusing it."""
    total = jnp.full_like(x, float(coefficients[-1]))
    for coefficient in coefficients[-2::-1]:
        total = lax.add(lax.mul(total, x), x.dtype.type(coefficient))
    return total


def inner(left: Float[Array, "term ..."], right: Float[Array, "term ..."]) -> Float[Array, "..."]:
    """The sum of products over the first axis, written out so that XLA fuses it with its neighbours."""
    products = left * right
    return sum((products[i] for i in range(1, len(products))), products[0])
