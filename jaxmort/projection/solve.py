"""The k at which each schedule has its target life expectancy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxmort.numerics.status import Status, first_failure
from jaxmort.projection.expectancy import Family, Lanes, at_birth
from jaxmort.projection.grid import OLDEST, Grid

TOLERANCE = 5e-9
"""In years. In float32 it is 400 roundings."""
STEP_IN_RULES = 1e-4
"""The rules for a(x) are piecewise, so e0 has steps, which are smaller than this. A target may lie in one."""
REACH = 30.0
"""The largest change in a log rate that is tried."""
MOST_STEPS = 80


class Solution(NamedTuple):
    """`miss` is the life expectancy at `k` less the target, and `slope` its derivative. `k` is 0 on failure."""

    k: Lanes
    miss: Lanes
    slope: Lanes
    status: Int[Array, " lane"]


class _Search(NamedTuple):
    k: Lanes
    miss: Lanes
    slope: Lanes
    below: Lanes
    above: Lanes
    done: Bool[Array, " lane"]
    steps: Array


def solve(family: Family, target: Lanes, guess: Lanes, male: Bool[Array, ""], grid: Grid) -> Solution:
    """Newton's method from `guess`, with bisection where a step leaves the bracket. Differentiated implicitly.

    Unlike `bracketed_root` it starts from a guess and stops on the miss in years, which saves about half of
    the life tables.
    """
    sound = jnp.isfinite(family.base + family.pattern).all(axis=0) & ~jnp.isnan(target)
    possible = (target > 0) & (target < OLDEST)
    eps = float(jnp.finfo(target.dtype).eps)
    tolerance = max(TOLERANCE, 400 * eps)

    def search(miss_at: Callable[[Lanes], Lanes], start: Lanes) -> tuple[Lanes, tuple[Lanes, ...]]:
        def step(s: _Search) -> _Search:
            newton = s.k - s.miss / s.slope
            # Past a few steps Newton's method is circling a kink or a step, and bisection will end that.
            inside = (newton >= s.below) & (newton <= s.above) & ((s.steps < 8) | (s.steps % 4 == 0))
            k = jnp.where(s.done, s.k, jnp.where(inside, newton, (s.below + s.above) / 2))
            miss, slope = jax.jvp(miss_at, (k,), (jnp.ones_like(k),))
            below, above = jnp.where(miss > 0, s.below, k), jnp.where(miss > 0, k, s.above)
            done = s.done | (jnp.abs(miss) <= tolerance) | (above - below <= max(1e-12, 2 * eps * REACH))
            return _Search(k, miss, slope, below, above, done, s.steps + 1)

        one = jnp.ones_like(start)
        first = _Search(start, 0 * one, one, -REACH * one, REACH * one, ~(sound & possible), jnp.array(0))
        last = lax.while_loop(lambda s: ~s.done.all() & (s.steps < MOST_STEPS), step, first)
        # custom_root cannot carry a boolean through autodiff.
        return last.k, (last.miss, last.slope, last.done.astype(start.dtype))

    def divide(linear: Callable[[Lanes], Lanes], y: Lanes) -> Any:
        slope = linear(jnp.ones_like(y))
        return y / jnp.where(slope > 0, slope, 1)

    start = lax.stop_gradient(jnp.where(jnp.abs(guess) < REACH, guess, 0))
    k, (miss, slope, done) = lax.custom_root(
        lambda k: at_birth(family, k, male, grid) - target, start, search, divide, has_aux=True
    )
    status = first_failure(
        (~sound, Status.NO_DATA),
        (~possible, Status.OUT_OF_REACH),
        (done == 0, Status.STEP_LIMIT),
        (~(jnp.abs(miss) <= max(STEP_IN_RULES, 10 * tolerance)), Status.OUT_OF_REACH),
    )
    return Solution(jnp.where(status == 0, k, 0), miss, slope, status)
