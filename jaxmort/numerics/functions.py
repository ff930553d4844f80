"""A user's Python function, held inside a module."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmort.messages import InputError
from jaxmort.numerics.batching import own_axes


class _Call:
    """A function without its arrays. Like a closure it equals only itself, but it can be pickled."""

    def __init__(self, rest: Any) -> None:
        self.rest = rest

    def __call__(self, arrays: Any, /, *args: Any, **named: Any) -> Any:
        return eqx.combine(arrays, self.rest)(*args, **named)

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Call":
        return self  # So that a module and its copy are pytrees of one structure.


class UserFunction(eqx.Module):
    """Applies `fn` to each element of its first argument, so `fn` may be written for scalars or arrays."""

    call: _Call = eqx.field(static=True)
    arrays: Any = eqx.field(metadata=own_axes(None))

    def __init__(self, fn: Callable[..., Any], name: str) -> None:
        if not callable(fn):
            raise InputError(f"{name} must be a function, not {type(fn).__name__}.")
        self.arrays, rest = eqx.partition(fn, eqx.is_array)
        # A new object each time, so that `jit` never reuses a trace made before fn's globals changed.
        self.call = _Call(rest)

    def __shown__(self) -> Any:
        return self.call.rest if self.arrays is None else eqx.combine(self.arrays, self.call.rest)

    def __call__(self, x: Float[Array, "*shape"], *args: Any, **named: Any) -> Float[Array, "*shape"]:
        def one(element: Float[Array, ""]) -> Float[Array, ""]:
            try:
                value = jnp.asarray(self.call(self.arrays, element, *args, **named), x.dtype)
            except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
                raise InputError(
                    "JAX cannot trace the function. Write it with jax.numpy: jnp.exp in place of np.exp or "
                    "math.exp, and jnp.where in place of `if`."
                ) from error
            if value.size != 1:
                raise InputError(f"The function must give one number for one age or time, not {value.shape}.")
            return value.reshape(())

        return jax.vmap(one)(x.ravel()).reshape(x.shape)
