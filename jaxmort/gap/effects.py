"""The change in a gap between two life expectancies, by age, as a ratio effect and a level effect."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmort.gap.path import Batch, Lanes, common_batch, integrate, log_path
from jaxmort.lifetable.table import checked_rates as checked_rates
from jaxmort.numerics.arrays import polynomial, refuse
from jaxmort.numerics.special import mean_survival

ByAge = Float[Array, "*batch age"]
Rates = Float[ArrayLike, "*batch age"]
Lane = Float[Array, " lane"]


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
    groups = [checked_rates(given, widths, 0, "constant", "total")[1].widths for given in schedules][0]
    if np.isinf(groups[-1]):
        for given in schedules:
            refuse(
                given,
                lambda m: (m == 0) & np.isinf(groups),
                "An open age group needs a positive rate: pool it with younger ages",
            )
    return rates, groups


def expectancy_and_gradient(rates: Lanes, widths: tuple[float, ...]) -> tuple[Lane, Lanes]:
    """`life_expectancy` and its gradient, in one backward and one forward pass over age.

    With h = n m and L(h) the mean of survival over a group, de/dm(x) = S(x) n (n L'(h) - exp(-h) e(x + n)).
    """

    def backward(later: Lane, group: tuple[Lane, Array]) -> tuple[Lane, tuple[Lane, Lane]]:
        rate, width = group
        hazard = rate * width
        mean = mean_survival(hazard)
        survive, small = 1 - hazard * mean, hazard < series_limit
        series = polynomial([-1 / 2, 1 / 3, -1 / 8, 1 / 30], hazard)
        slope = jnp.where(small, series, (survive - mean) / jnp.where(small, 1, hazard))
        return width * mean + survive * later, (survive, width * (width * slope - survive * later))

    def forward(alive: Lane, group: tuple[Lane, Lane]) -> tuple[Lane, Lane]:
        return alive * group[0], alive * group[1]

    series_limit = float(jnp.finfo(rates.dtype).eps) ** 0.2
    is_open = bool(np.isinf(widths[-1]))
    closing = 1 / rates[-1] if is_open else jnp.zeros_like(rates[-1])
    # An open group is passed over as one of no width, which leaves a row for its own derivative.
    closed = jnp.asarray(np.where(np.isinf(widths), 0, widths), rates.dtype)
    expectancy, by_age = lax.scan(backward, closing, (rates, closed), reverse=True)
    alive, gradient = lax.scan(forward, jnp.ones_like(closing), by_age)
    return expectancy, gradient.at[-1].set(-alive * closing**2) if is_open else gradient


@eqx.filter_jit
def _gap_effects(rates: list[ByAge], widths: tuple[float, ...]) -> GapEffects:
    path = log_path(jnp.stack(rates[:2]), jnp.stack(rates[2:]))
    integral = integrate(partial(expectancy_and_gradient, widths=widths), path)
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
