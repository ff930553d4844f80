"""The k at which each schedule has its target life expectancy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxmort.numerics.status import Status, first_failure
from jaxmort.projection.expectancy import Family, Lanes, Step, any_rate, at_birth, usual_rate
from jaxmort.projection.grid import OLDEST, Grid

STEP_IN_RULES = 1e-3
"""The rules for a(x) are piecewise, so e0 has steps, all smaller than this. A target may lie in one."""
REACH = 30.0
"""The largest change in a log rate that is tried."""
MOST_STEPS = 80


class Solution(NamedTuple):
    """`slope` is the derivative of e0 at `k`. On failure `k` is 0."""

    k: Lanes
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
    """Newton's method from `guess`, or bisection where that leaves the bracket. Differentiated implicitly.

    Unlike `bracketed_root` it starts from a guess and takes all lanes at once: three life tables as a rule.
    """
    possible = (target > 0) & (target < OLDEST)
    eps = float(jnp.finfo(target.dtype).eps)
    # A Newton step leaves an error of about its own square: in float64, 1e-11 after this one.
    last_step = eps**0.35

    def miss_at(k: Lanes, rule: Step = any_rate) -> Lanes:
        return at_birth(family, k, male, grid, rule) - target

    def with_slope(k: Lanes, rule: Step) -> tuple[Lanes, Lanes]:
        return jax.jvp(lambda k: miss_at(k, rule), (k,), (jnp.ones_like(k),))

    def step(s: _Search) -> _Search:
        quick = with_slope(s.k, usual_rate)
        unusual = (jnp.isnan(quick[0]) & ~s.done).any()
        miss, slope = lax.cond(unusual, lambda: with_slope(s.k, any_rate), lambda: quick)
        below, above = jnp.where(miss > 0, s.below, s.k), jnp.where(miss > 0, s.k, s.above)
        move = miss / slope
        newton, arrived = jnp.clip(s.k - move, -REACH, REACH), jnp.abs(move) <= last_step
        # Past a few steps Newton's method is circling a kink or a step, and bisection will end that.
        sound = (newton >= below) & (newton <= above) & ((s.steps < 8) | (s.steps % 4 == 0))
        k = jnp.where(arrived | sound, newton, (below + above) / 2)
        done = arrived | jnp.isnan(miss) | (above - below <= max(1e-12, 2 * eps * REACH))
        now = (k, jnp.where(arrived, 0, miss), slope, below, above, done)
        return _Search(*(jnp.where(s.done, old, new) for old, new in zip(s, now, strict=False)), s.steps + 1)  # type: ignore[call-arg]

    def search(_: Any, start: Lanes) -> tuple[Lanes, tuple[Lanes, ...]]:
        one = jnp.ones_like(start)
        first = _Search(start, 0 * one, one, -REACH * one, REACH * one, ~possible, jnp.array(0))
        last = lax.while_loop(lambda s: ~s.done.all() & (s.steps < MOST_STEPS), step, first)
        # custom_root cannot carry a boolean through autodiff.
        return last.k, (last.miss, last.slope, last.done.astype(start.dtype))

    def divide(linear: Callable[[Lanes], Lanes], y: Lanes) -> Any:
        slope = linear(jnp.ones_like(y))
        return y / jnp.where(slope > 0, slope, 1)

    start = lax.stop_gradient(jnp.where(jnp.abs(guess) < REACH, guess, 0))
    k, (miss, slope, done) = lax.custom_root(miss_at, start, search, divide, has_aux=True)
    at_end = jnp.abs(k) > REACH - 1e-3
    status = first_failure(
        (jnp.isnan(miss + target), Status.NO_DATA),
        (done == 0, Status.STEP_LIMIT),
        (~possible | at_end | (jnp.abs(miss) > STEP_IN_RULES), Status.OUT_OF_REACH),
    )
    return Solution(jnp.where(status == 0, k, 0), slope, status)
