"""From a start and targets to rates, period by period.

Modified Lee-Carter:            log m(x, t) = a(x) - k(t) B(x, e0(t))
Pattern of mortality decline:   log m(x, t) = log m(x, t - 1) - k(t) rho(x, e0(t))
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmort.projection.expectancy import Family, Lanes, at_open_age
from jaxmort.projection.grid import Grid
from jaxmort.projection.solve import Solution, solve
from jaxmort.projection.start import Start, rotated
from jaxmort.projection.tables import ByLevel

LAST_WEIGHT = 0.5
"""In a blend, the method's own rates count fully in the first period and this much in the last."""


class Rules(NamedTuple):
    """The numbers that make a method. They are arrays, so related methods share one compilation.

    Attributes:
        patterns: rho, or None for Lee-Carter.
        coherent: whether both sexes take the mean of their two patterns.
        floor: c, by age, of the least male log rate, c0 + c1 log m + c2 e + c3 e^2 + c4 gap, where m and e
            are the female ones. It holds while the gap is positive.
        model: the rates to blend towards, if any.
    """

    patterns: ByLevel | None
    coherent: Bool[ArrayLike, ""]
    interpolate: Bool[ArrayLike, ""]
    floor: Float[ArrayLike, "5 age"]
    model: ByLevel | None


class Projected(NamedTuple):
    """Rates, their life expectancy less its target, and a `Status`. Where that is not OK, both are NaN."""

    rates: Array
    miss: Array
    status: Int[Array, "..."]


class _Last(NamedTuple):
    """A sex's latest schedule that met its target."""

    log_rates: Float[Array, "age lane"]
    k: Lanes
    e: Lanes
    slope: Lanes


def run(start: Start, targets: Float[Array, "step 2 lane"], rules: Rules, grid: Grid) -> Projected:
    """Rates of shape (step, sex, age, lane). The arrays of `start` have the lanes as a last axis too.

    After a target that is not met, the next period goes on from the last that was.
    """
    dtype, recursive = targets.dtype, rules.patterns is not None
    floor = jnp.asarray(rules.floor, dtype)[..., None]
    is_male = jnp.array([False, True])

    def period(last: _Last, given: tuple[Array, Array]) -> tuple[_Last, Projected]:
        e0, weight = given

        def least(female: Array, male: Array) -> Array:
            gap = (e0[0] - e0[1])[None]
            bound = floor[1] * female + (floor[2] + floor[3] * e0[:1]) * e0[:1] + floor[4] * gap + floor[0]
            return jnp.where(male & (gap > 0), bound, -jnp.inf)

        def own(female: Array, of_sex: tuple) -> tuple[Array, tuple[_Last, Projected]]:
            before, baseline, pattern, target, male = of_sex
            family = Family(before.log_rates if recursive else baseline, pattern, least(female, male))
            guess = (0 if recursive else before.k) + (target - before.e) / before.slope
            found = solve(family, target, jnp.where(jnp.isnan(guess), 0, guess), male, grid)
            now = _Last(family.log_rates(found.k), found.k, target, found.slope)
            now = _Last(
                *(
                    jnp.where((found.status == 0)[(None,) * (x.ndim - 1)], x, y)
                    for x, y in zip(now, before, strict=True)
                )
            )
            return now.log_rates, (now, _shown(family, found, grid))

        def blended(female: Array, of_sex: tuple) -> tuple[Array, Projected]:
            log_rates, status, model, target, male = of_sex
            mixed = jnp.log(weight * jnp.exp(log_rates) + (1 - weight) * model)
            family = Family(mixed, jnp.ones_like(mixed), least(female, male))
            found = solve(family, target, jnp.zeros_like(target), male, grid)
            found = found._replace(status=jnp.where(status == 0, found.status, status))
            return family.log_rates(found.k), _shown(family, found, grid)

        # The floor of males depends on the female rates, so the sexes take turns.
        nobody = jnp.zeros_like(start.present)
        by_sex = (last, start.baseline, _patterns(start, e0, rules), e0, is_male)
        last, result = lax.scan(own, nobody, by_sex)[1]
        if rules.model is not None:
            result = lax.scan(
                blended, nobody, (last.log_rates, result.status, rules.model.at(e0, True), e0, is_male)
            )[1]
        return last, result

    first = _Last(
        start.baseline, jnp.zeros_like(targets[0]), *jnp.full((2, *targets.shape[1:]), jnp.nan, dtype)
    )
    weights = np.linspace(1, LAST_WEIGHT, len(targets), dtype=dtype)
    return lax.scan(period, first, (targets, weights))[1]


def _patterns(start: Start, e0: Float[Array, "2 lane"], rules: Rules) -> Float[Array, "2 age lane"]:
    if rules.patterns is None:
        # One sex's missing target leaves the other's to say how far b has turned.
        patterns = rotated(start.present, start.ultimate, jnp.nanmean(e0, axis=0, keepdims=True))[None]
    else:
        patterns = rules.patterns.at(e0, rules.interpolate)
        patterns = jnp.where(rules.coherent, patterns.mean(axis=0, keepdims=True), patterns)
    return jnp.broadcast_to(patterns * (1 / patterns.max(axis=1, keepdims=True)), start.baseline.shape)


def _shown(family: Family, found: Solution, grid: Grid) -> Projected:
    rates = jnp.exp(family.log_rates(found.k)[: grid.shown])
    if grid.shown < len(grid.ages):
        rates = rates.at[-1].set(1 / at_open_age(family, found.k, grid))
    met = found.status == 0
    return Projected(jnp.where(met[None], rates, jnp.nan), jnp.where(met, found.miss, jnp.nan), found.status)
