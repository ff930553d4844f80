"""A root of a scalar function inside a bracket."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

Scalar = Float[Array, ""]


def bracketed_root(
    value_and_slope: Callable[[Scalar], tuple[Scalar, Scalar]],
    negative: Scalar,
    positive: Scalar,
    *,
    wanted: ArrayLike = True,
    max_steps: int = 64,
) -> tuple[Scalar, Bool[Array, ""]]:
    """Where the function is zero, and whether that was reached. Differentiated implicitly.

    Newton steps, with bisection whenever one would leave the bracket or shrinks too slowly.

    Args:
        negative, positive: points at which the function has that sign, in either order.
        wanted: False skips the search, so that an item with no bracket does not hold up its batch.
    """
    negative, positive = lax.stop_gradient((negative, positive))
    eps = float(jnp.finfo(negative.dtype).eps)
    width = jnp.abs(positive - negative)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, below, above, last_move, _, count = state
        value, slope = value_and_slope(x)
        below, above = jnp.where(value < 0, x, below), jnp.where(value < 0, above, x)
        newton = x - value / slope
        sound = ((newton - below) * (newton - above) <= 0) & (jnp.abs(newton - x) <= 0.75 * last_move)
        new = jnp.where(value == 0, x, jnp.where(sound, newton, (below + above) / 2))
        move = jnp.abs(new - x)
        # A Newton step leaves an error of about its own square.
        done = move <= jnp.where(sound, eps**0.5, 16 * eps) * width + 4 * eps * jnp.abs(x)
        return new, below, above, move, done, count + 1

    def solve(_: Any, start: Scalar) -> tuple[Scalar, Scalar]:
        state = (start, negative, positive, width, ~jnp.asarray(wanted), 0)
        x, *_, done, _ = lax.while_loop(lambda s: ~s[4] & (s[5] < max_steps), step, state)
        return x, done.astype(x.dtype)  # custom_root cannot carry a boolean through autodiff.

    def divide(linear: Callable[[Scalar], Scalar], y: Scalar) -> Scalar:
        slope = linear(jnp.ones_like(y))
        return y / jnp.where(slope == 0, 1, slope)

    root, done = lax.custom_root(
        lambda x: value_and_slope(x)[0], (negative + positive) / 2, solve, divide, has_aux=True
    )
    return root, done > 0
