"""Life expectancy at birth along log m(x) = max(base(x) - k pattern(x), floor(x)).

The life table is `life_table`'s `un`, of the age groups that the grid shows. The rules are those of
`separation.py`, taken in one pass over log rates, in which Greville's formula needs no logarithm and no
column is stored. The last axis counts the schedules, so that they fill the vector lanes; inside a loop,
`vmap` would put them first.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmort.lifetable.separation import (
    early_separations,
    exposure_divisor,
    greville,
    is_possible,
    slope_centre,
)
from jaxmort.models.un.age_grid import AgeGrid
from jaxmort.numerics.special import mean_survival

Lanes = Float[Array, " lane"]
Schedules = Float[Array, "age lane"]
Step = Callable[[Lanes, Lanes, Lanes, float], Lanes]


class Family(NamedTuple):
    """Schedules with one free number each. No value of a pattern exceeds 1."""

    base: Schedules
    pattern: Schedules
    floor: Schedules

    def log_rates(self, k: Lanes, age: Array | int | None = None) -> Array:
        """At one age group's number, or at all."""
        if age is None:
            base, pattern, floor = self
            k = k[None]
        else:
            base, pattern, floor = (
                lax.dynamic_index_in_dim(x, age, 0, False, allow_negative_indices=False) for x in self
            )
        free = base - k * pattern
        return jnp.where(free < floor, floor, free)


def at_open_age(family: Family, k: Lanes, grid: AgeGrid, step: Step | None = None) -> Lanes:
    """Life expectancy at the last age shown: one over its pooled rate."""
    last = len(grid.ages) - 1
    e = jnp.exp(-family.log_rates(k, last))
    return _descend(e, family, k, grid, (last, grid.shown - 1), step or any_rate)


def at_birth(family: Family, k: Lanes, male: Bool[Array, ""], grid: AgeGrid, step: Step) -> Lanes:
    """e0 of each schedule."""
    m0 = jnp.exp(family.log_rates(k, 0))
    of_female, of_male = (early_separations(m0, 0, grid.widths, sex) for sex in ("female", "male"))
    e = _descend(at_open_age(family, k, grid, step), family, k, grid, (grid.shown - 1, len(of_male)), step)
    for i in reversed(range(len(of_male))):
        a = jnp.where(male, of_male[i], of_female[i])
        e = step(e, jnp.exp(family.log_rates(k, i)), a, float(grid.widths[i]))
    return e


def any_rate(e: Lanes, m: Lanes, a: Lanes, n: float) -> Lanes:
    """e(x) from e(x + n). As in `separation`, a constant hazard stands in where a(x) is impossible."""
    ruled = is_possible(a, m, n)
    share = jnp.where(ruled, 1 / jnp.where(ruled, exposure_divisor(a, m, n), 1), mean_survival(n * m))
    return e + n * share * (1 - m * e)


def usual_rate(e: Lanes, m: Lanes, a: Lanes, n: float) -> Lanes:
    """`any_rate` in half the time, but NaN where a(x) is impossible, as it is for rates above 1 or so."""
    return e + n * _reciprocal(jnp.where(is_possible(a, m, n), exposure_divisor(a, m, n), jnp.nan)) * (
        1 - m * e
    )


@jax.custom_jvp
def _reciprocal(x: Lanes) -> Lanes:
    """Its derivative takes no second division."""
    return 1 / x


_reciprocal.defjvps(lambda tangent, value, _: -value * value * tangent)


def _descend(e: Lanes, family: Family, k: Lanes, grid: AgeGrid, groups: tuple[int, int], step: Step) -> Lanes:
    """From e at the first group's number, taken as the open one, to e at the second."""
    (start, stop), n = groups, float(grid.widths[2])

    def younger(done: Array, e: Lanes) -> Lanes:
        i = start - 1 - done
        m = jnp.exp(family.log_rates(k, i))
        if not grid.abridged:
            return step(e, m, jnp.full_like(m, n / 2), n)
        centre = slope_centre(i, start)
        rise = (family.log_rates(k, centre + 1) - family.log_rates(k, centre - 1)) * (0.5 / n)
        return step(e, m, greville(m, rise, n, grid.ages[2] * (i - 1)), n)

    return lax.fori_loop(0, start - stop, younger, e) if start > stop else e
