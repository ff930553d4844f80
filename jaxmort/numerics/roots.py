"""A root of a function of one number, inside a bracket."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

Lanes = Float[Array, "*lane"]


class Root(NamedTuple):
    """Where a search ended.

    Attributes:
        miss: 0 after a last Newton step. Otherwise the function's last value, which is not small if the
            bracket closed on a jump or on one of its ends.
        slope: at the last point that was tried.
    """

    x: Lanes
    converged: Bool[Array, "*lane"]
    miss: Lanes
    slope: Lanes


class _Search(NamedTuple):
    x: Lanes
    below: Lanes
    above: Lanes
    move: Lanes
    miss: Lanes
    slope: Lanes
    done: Bool[Array, "*lane"]


def bracketed_root(
    fn: Callable[[Lanes], Lanes],
    negative: Lanes,
    positive: Lanes,
    *,
    with_slope: Callable[[Lanes], tuple[Lanes, Lanes]] | None = None,
    start: Lanes | None = None,
    wanted: ArrayLike = True,
    tolerance: float | None = None,
    max_steps: int = 64,
) -> Root:
    """Where `fn` is zero, for one problem or for independent ones in an array. Differentiated implicitly.

    Newton steps, with bisection whenever one would leave the bracket or shrinks too slowly.

    Args:
        negative, positive: points at which the function has that sign, in either order.
        with_slope: a quicker way than autodiff to the function and its derivative.
        start: by default the middle.
        wanted: False skips the search, so that an item with no bracket does not hold up its batch.
        tolerance: a Newton step this short is the last, and leaves an error of about its own square.
    """
    middle = (negative + positive) / 2
    negative, positive, start = lax.stop_gradient((negative, positive, middle if start is None else start))
    eps, width = float(jnp.finfo(start.dtype).eps), jnp.abs(positive - negative)
    last_step = eps**0.5 * width if tolerance is None else tolerance

    def step(state: tuple[_Search, Any]) -> tuple[_Search, Any]:
        old, count = state
        x = old.x
        value, slope = with_slope(x) if with_slope else jax.jvp(fn, (x,), (jnp.ones_like(x),))
        below, above = jnp.where(value < 0, x, old.below), jnp.where(value < 0, old.above, x)
        newton = x - value / slope
        sound = ((newton - below) * (newton - above) <= 0) & (jnp.abs(newton - x) <= 0.75 * old.move)
        moved = jnp.where((value == 0) | jnp.isnan(value), x, jnp.where(sound, newton, (below + above) / 2))
        move = jnp.abs(moved - x)
        done = ~(move > jnp.where(sound, last_step, 16 * eps * width) + 4 * eps * jnp.abs(x))
        new = _Search(moved, below, above, move, jnp.where(sound, 0, value), slope, done)
        return jax.tree.map(lambda a, b: jnp.where(old.done, a, b), old, new) if x.ndim else new, count + 1

    def solve(_: Any, start: Lanes) -> tuple[Lanes, tuple[Lanes, ...]]:
        zero, skipped = jnp.zeros_like(start), jnp.broadcast_to(~jnp.asarray(wanted), start.shape)
        first = _Search(start, negative, positive, width, zero, zero + 1, skipped)
        last, _ = lax.while_loop(lambda s: ~s[0].done.all() & (s[1] < max_steps), step, (first, 0))
        # custom_root cannot carry a boolean through autodiff.
        return last.x, (last.done.astype(start.dtype), last.miss, last.slope)

    def divide(linear: Callable[[Lanes], Lanes], y: Lanes) -> Lanes:
        slope = linear(jnp.ones_like(y))
        return y / jnp.where(jnp.abs(slope) > 0, slope, 1)

    x, (done, miss, slope) = lax.custom_root(fn, start, solve, divide, has_aux=True)
    return Root(x, (done > 0) & ~jnp.isnan(miss), miss, slope)
