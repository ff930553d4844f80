"""From a start and targets to rates, period by period.

Modified Lee-Carter:            log m(x, t) = a(x) - k(t) B(x, e0(t))
Pattern of mortality decline:   log m(x, t) = log m(x, t - 1) - k(t) rho(x, e0(t))
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmort.models.un.age_grid import AgeGrid
from jaxmort.models.un.baseline import Start, rotation
from jaxmort.models.un.by_level import ByLevel
from jaxmort.models.un.meet_target import Solution, solve
from jaxmort.models.un.rate_family import Family, Lanes, at_open_age
from jaxmort.numerics.display import shows_values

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


@shows_values
class Projected(NamedTuple):
    """Rates, and a `Status` for each schedule. Where that is not OK, the rates are NaN."""

    rates: Float[Any, "..."]
    status: Int[Any, "..."]


class _Last(NamedTuple):
    """A sex's latest solution that met its target. Lee-Carter has no need of its log rates."""

    log_rates: Float[Array, "age lane"] | None
    k: Lanes
    e: Lanes
    slope: Lanes


def run(start: Start, targets: Float[Array, "step 2 lane"], rules: Rules, grid: AgeGrid) -> Projected:
    """Rates of shape (step, sex, age, lane). The arrays of `start` have the lanes as a last axis too.

    After a target that is not met, the next period goes on from the last that was.
    """
    dtype, recursive, is_male = targets.dtype, rules.patterns is not None, jnp.array([False, True])
    floor = jnp.asarray(rules.floor, dtype)[..., None]
    pattern_at, unpooled = _patterns(start, rules), grid._replace(shown=len(grid.ages))

    def period(last: _Last, given: tuple[Array, Any]) -> tuple[_Last, Projected]:
        e0, weight = given

        def least(female: Array, male: Array) -> Array:
            gap = e0[:1] - e0[1:]
            bound = floor[1] * female + (floor[2] + floor[3] * e0[:1]) * e0[:1] + floor[4] * gap + floor[0]
            return jnp.where(male & (gap > 0), bound, -jnp.inf)

        def own(female: Array, of_sex: tuple) -> tuple[Array, tuple[_Last, Projected]]:
            before, baseline, target, male = of_sex
            family = Family(before.log_rates if recursive else baseline, pattern(male), least(female, male))
            guess = (0 if recursive else before.k) + (target - before.e) / before.slope
            found = solve(family, target, guess, male, grid)
            logs, met = family.log_rates(found.k), found.status == 0
            now = _Last(logs if recursive else None, found.k, target, found.slope)
            now = jax.tree.map(lambda x, y: jnp.where(jnp.broadcast_to(met, x.shape), x, y), now, before)
            return logs, (now, _shown(family, found, grid if rules.model is None else unpooled))

        def blended(female: Array, of_sex: tuple) -> tuple[Array, Projected]:
            unblended, model, target, male = of_sex
            mixed = jnp.log(weight * unblended.rates + (1 - weight) * model)
            family = Family(mixed, jnp.ones_like(mixed), least(female, male))
            found = solve(family, target, jnp.zeros_like(target), male, grid)
            found = found._replace(status=jnp.where(unblended.status == 0, found.status, unblended.status))
            return family.log_rates(found.k), _shown(family, found, grid)

        # The floor of males depends on the female rates, so the sexes take turns.
        pattern, nobody = pattern_at(e0), jnp.zeros_like(start.present)
        last, result = lax.scan(own, nobody, (last, start.baseline, e0, is_male))[1]
        if rules.model is not None:
            result = lax.scan(blended, nobody, (result, rules.model.at(e0, True), e0, is_male))[1]
        return last, result

    unknown = jnp.full_like(targets[0], jnp.nan)
    first = _Last(start.baseline if recursive else None, unknown, unknown, unknown)
    return lax.scan(period, first, (targets, np.linspace(1, LAST_WEIGHT, len(targets), dtype=dtype)))[1]


def _patterns(start: Start, rules: Rules) -> Callable[[Array], Callable[[Array], Array]]:
    """A function of both sexes' e0, and then of whether the sex is male. No value exceeds 1."""
    if rules.patterns is None:
        scale = 1 / jnp.maximum(start.present, start.ultimate).max(axis=0, keepdims=True)
        present, change = start.present * scale, (start.ultimate - start.present) * scale

        def rotated(e0: Array) -> Callable[[Array], Array]:
            # One sex's missing target leaves the other's to say how far b has turned.
            pattern = present + change * rotation(jnp.nanmean(e0, axis=0, keepdims=True))
            return lambda male: pattern

        return rotated
    table = rules.patterns._replace(values=rules.patterns.values / jnp.max(rules.patterns.values))

    def tabulated(e0: Array) -> Callable[[Array], Array]:
        both = table.at(e0, rules.interpolate)
        return lambda male: jnp.where(
            rules.coherent, (both[0] + both[1]) / 2, jnp.where(male, both[1], both[0])
        )

    return tabulated


def _shown(family: Family, found: Solution, grid: AgeGrid) -> Projected:
    rates, met = jnp.exp(family.log_rates(found.k)[: grid.shown]), found.status == 0
    if grid.shown < len(grid.ages):
        is_open = np.arange(grid.shown)[:, None] == grid.shown - 1
        rates = jnp.where(is_open, 1 / at_open_age(family, found.k, grid)[None], rates)
    return Projected(jnp.where(met[None], rates, jnp.nan), found.status)
