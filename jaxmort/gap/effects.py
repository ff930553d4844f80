"""The change in a gap between two life expectancies, by age, as a ratio effect and a level effect."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmort.gap.rate_path import Batch, Nodes, Path, along, common_batch, integrate, log_path, node_sums
from jaxmort.lifetable.recurrence import through_interval
from jaxmort.lifetable.table import checked_rates
from jaxmort.numerics.arrays import polynomial, refuse
from jaxmort.numerics.display import shows_values
from jaxmort.numerics.special import bounded_exp
from jaxmort.runtime.compiler import compiled

ByAge = Float[Array, "*batch age"]
Rates = Float[ArrayLike, "*batch age"]
Pair = tuple[Nodes, Nodes]


@shows_values
class GapEffects(NamedTuple):
    """By age, ratio + level = female + male. Over all ages, each pair adds up to gap_end - gap_start.

    Attributes:
        ratio: the effect of the change in male over female rates.
        level: the effect of the change in their geometric mean: the age-pattern effect.
        female, male: the effect on the gap of the change in that sex's rates.
        error: an estimate of the quadrature's errors together, and a bound on that of their sum.
        zero_cells: how many of an age's four rates are zero.
    """

    ratio: ByAge
    level: ByAge
    female: ByAge
    male: ByAge
    gap_start: Batch
    gap_end: Batch
    error: Batch
    zero_cells: Int[Array, "*batch age"]
    status: Int[Array, "*batch"]


def gap_effects(
    female_start: Rates, male_start: Rates, female_end: Rates, male_end: Rates, *, widths: Any = None
) -> GapEffects:
    """Split the change in e_female - e_male, under a constant hazard in each age group.

    Glei and Horiuchi (2007), Equations A6 and A11. With D the change in an age's log rate, and W the mean
    of w = mu S e on the straight path in log rates,

        ratio = (W_male + W_female) / 2 (D_male - D_female)
        level = (W_male - W_female) (D_male + D_female) / 2

    A rate that is zero at one date moves linearly instead, and its D is its change over the mean of its two
    values. One that is zero at both dates takes the other sex's D, since the ratio does not change.
    Any two populations can stand for the sexes. `widths` are those of `life_table`.
    """
    rates, groups = checked_schedules((female_start, male_start, female_end, male_end), widths)
    return _gap_effects(rates, groups)


def checked_schedules(schedules: tuple[Rates, ...], widths: Any) -> tuple[list[ByAge], tuple[float, ...]]:
    """Sets of rates with one shape and dtype, and the widths of their age groups."""
    rates = common_batch(schedules)
    for given in rates:
        groups = checked_rates(given, widths, 0, "constant", "total")[1].widths
    is_open = np.isinf(groups)
    for given in rates:
        refuse(given, lambda m: (m == 0) & is_open, "An open age group needs a positive rate")
    return rates, groups


def _expectancy_along(path: Path, s: Nodes, widths: tuple[float, ...]) -> tuple[Nodes, tuple[Array, ...]]:
    """The `Integrand` of `life_expectancy`: one backward pass over age for e, and one forward pass for S.

    With h = n m and L(h) the mean of survival over a group, de/dm(x) = S(x) n (n L'(h) - exp(-h) e(x + n)).
    All the work is inside the two scans, where it stays in the cache: over twice as fast as outside them.
    """

    def rate_of(cell: Path) -> Nodes:
        return along(cell, s, bounded_exp)[0]

    # The next rate is carried, so that XLA makes it once and in a loop of its own.
    def backward(carried: Pair, group: tuple[Path, Array, Array]) -> tuple[Pair, Pair]:
        (later, rate), (younger, curved, width) = carried, group
        hazard, velocity = rate * width, jnp.where(curved[None], rate, 1)
        (mean, survive), small = through_interval(hazard), hazard < eps**0.2
        series = polynomial([-1 / 2, 1 / 3, -1 / 8, 1 / 30], hazard)
        slope = jnp.where(small, series, (survive - mean) / jnp.where(small, 1, hazard))
        change = velocity * width * (width * slope - survive * later)
        return (width * mean + survive * later, rate_of(younger)), (survive, change)

    def forward(alive: Nodes, group: Pair) -> tuple[Nodes, tuple[Array, Array]]:
        return alive * group[0], node_sums(alive * group[1])

    is_open, eps = bool(np.isinf(widths[-1])), float(jnp.finfo(s.dtype).eps)
    last_rate, velocity = along(jax.tree.map(lambda cells: cells[-1], path), s)
    closing = 1 / last_rate if is_open else jnp.zeros_like(s)
    # An open group is passed over as one of no width, which leaves a row for its own derivative.
    closed = jnp.asarray(np.where(np.isinf(widths), 0, widths), s.dtype)
    groups = jax.tree.map(lambda cells: jnp.roll(cells, 1, axis=0), path), path.curved, closed
    (expectancy, _), by_age = lax.scan(backward, (closing, last_rate), groups, reverse=True)
    alive, sums = lax.scan(forward, jnp.ones_like(s), by_age)
    of_open = node_sums(-alive * (velocity * closing) * closing)
    return expectancy, jax.tree.map(lambda cells, last: cells.at[-1].add(last), sums, of_open)


@compiled
def _gap_effects(rates: list[ByAge], widths: tuple[float, ...]) -> GapEffects:
    path = log_path(jnp.stack(rates[:2]), jnp.stack(rates[2:]))
    integral = integrate(partial(_expectancy_along, widths=widths), path)
    w_female, w_male = -integral.sensitivity
    d_female, d_male = jnp.where(path.scale == 0, path.step[::-1], path.step)
    return GapEffects(
        ratio=(w_male + w_female) / 2 * (d_male - d_female),
        level=(w_male - w_female) * (d_male + d_female) / 2,
        female=-w_female * d_female,
        male=w_male * d_male,
        gap_start=integral.first[0] - integral.first[1],
        gap_end=integral.last[0] - integral.last[1],
        error=integral.error.sum(axis=0),
        zero_cells=jnp.sum(jnp.stack(rates) == 0, axis=0),
        status=integral.status.max(axis=0),
    )
