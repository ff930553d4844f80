"""The k at which each schedule has its target life expectancy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxmort.models.un.age_grid import OLDEST, AgeGrid
from jaxmort.models.un.rate_family import Family, Lanes, Step, any_rate, at_birth, usual_rate
from jaxmort.numerics.roots import bracketed_root
from jaxmort.numerics.status import Status, first_failure

STEP_IN_RULES = 1e-3
"""The rules for a(x) are piecewise, so e0 has steps, all smaller than this. A target may lie in one."""
REACH = 30.0
"""The largest change in a log rate that is tried."""
MOST_STEPS = 100


class Solution(NamedTuple):
    """`slope` is the derivative of e0 at `k`. On failure `k` is 0."""

    k: Lanes
    slope: Lanes
    status: Int[Array, " lane"]


def solve(family: Family, target: Lanes, guess: Lanes, male: Bool[Array, ""], grid: AgeGrid) -> Solution:
    """From a good `guess` it takes three life tables as a rule. Differentiated implicitly."""
    possible = (target > 0) & (target < OLDEST)

    def miss_at(k: Lanes, rule: Step = any_rate) -> Lanes:
        return at_birth(family, k, male, grid, rule) - target

    def with_slope(k: Lanes) -> tuple[Lanes, Lanes]:
        def by(rule: Step) -> tuple[Lanes, Lanes]:
            return jax.jvp(lambda k: miss_at(k, rule), (k,), (jnp.ones_like(k),))

        quick = by(usual_rate)
        return lax.cond((jnp.isnan(quick[0]) & possible).any(), lambda: by(any_rate), lambda: quick)

    reach = jnp.full_like(target, REACH)
    root = bracketed_root(
        miss_at,
        -reach,
        reach,
        with_slope=with_slope,
        start=jnp.where(jnp.abs(guess) < REACH, guess, 0),
        wanted=possible,
        tolerance=float(jnp.finfo(target.dtype).eps) ** 0.35,  # In float64 it leaves an error of 1e-11.
        max_steps=MOST_STEPS,
    )
    at_end = jnp.abs(root.x) > REACH - 1e-3
    status = first_failure(
        (jnp.isnan(root.miss + target), Status.NO_DATA),
        (~root.converged, Status.STEP_LIMIT),
        (~possible | at_end | (jnp.abs(root.miss) > STEP_IN_RULES), Status.OUT_OF_REACH),
    )
    return Solution(jnp.where(status == 0, root.x, 0), root.slope, status)
