"""One life or two, and the cumulative hazard of each."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmort.laws.schedule import Constant, Product, Schedule, Select, Tabulated
from jaxmort.lifetable.continuous import GRADED, ORDER, within
from jaxmort.messages import InputError
from jaxmort.numerics.arrays import floats, refuse, unless_negative
from jaxmort.numerics.display import shows_values
from jaxmort.numerics.quadrature import gauss_legendre

Scalar = Float[Array, ""]
Times = Float[Array, "*times"]

OLDEST = 130
"""The highest age at which a value is taken, and the longest deferment."""
SPAN = 150
"""The years of payments that are summed one by one, unless a table's last group begins sooner."""


@shows_values
class Couple(eqx.Module):
    """Two independent lives, both alive at the valuation. Get one from `joint_life` or `last_survivor`."""

    __array_ufunc__ = None  # So that `array * couple` reaches `__rmul__`.

    first: Schedule
    second: Schedule
    second_age: Float[Array, "*batch"]
    share: Float[Array, "*batch"] | None
    joint: bool = eqx.field(static=True)

    def __mul__(self, ratio: Any) -> "Couple":
        return dataclasses.replace(self, first=self.first * ratio, second=self.second * ratio)

    def __rmul__(self, ratio: Any) -> "Couple":
        return self * ratio

    def rated(self, years: float) -> "Couple":
        """Both lives with the rates of those `years` older."""
        return dataclasses.replace(self, first=self.first.rated(years), second=self.second.rated(years))


Life = Schedule | Couple


def joint_life(first: Schedule, second: Schedule, second_age: ArrayLike) -> Couple:
    """Two independent lives, until the first death. The `age` of a valuation is that of `first`."""
    return Couple(_schedule(first), second, checked_age(second, second_age), None, joint=True)


def last_survivor(
    first: Schedule, second: Schedule, second_age: ArrayLike, *, share: ArrayLike | None = None
) -> Couple:
    """Two independent lives, until the second death. The `age` of a valuation is that of `first`.

    Args:
        share: the part of an annuity that `second` gets once `first` has died; by default all of it.
    """
    refuse(share, lambda s: ~((s >= 0) & (s <= 1)), "The share is a fraction from 0 to 1, such as 0.5")
    part = None if share is None else floats(share)
    return Couple(_schedule(first), second, checked_age(second, second_age), part, joint=False)


def checked_age(life: Life, age: ArrayLike) -> Float[Array, "..."]:
    """The age as an array, or an error if the schedule does not cover it."""
    schedule = life.first if isinstance(life, Couple) else _schedule(life)
    start, end = schedule.start(), schedule.end()
    rule = f"The age must be from {start:g} to {OLDEST}"
    if end <= OLDEST:
        rule = f"The table covers ages from {start:g} to below {end:g}, and the age must be among these"
    refuse(age, lambda x: ~_covers(schedule, x), rule)
    return floats(age)


def _schedule(life: Any) -> Schedule:
    if not isinstance(life, Schedule):
        raise InputError(
            f"A life is a schedule, not {type(life).__name__}. For rates by age give Tabulated(rates), "
            "and for rates by year and age cohort(rates, age)."
        )
    return life


def _covers(schedule: Schedule, age: Any) -> Any:
    return (age >= schedule.start()) & (age < schedule.end()) & (age <= OLDEST)


class Person(NamedTuple):
    """One item of a schedule, at an age. Beyond a table's end its last rate goes on, and the caller judges
    whether that matters.
    """

    schedule: Schedule
    age: Scalar

    def is_valid(self, elapsed: Scalar) -> Bool[Array, ""]:
        """Whether the schedule covered the age `elapsed` years ago, and has not ended since."""
        return _covers(self.schedule, self.age - elapsed) & (self.age <= min(self.schedule.end(), OLDEST))

    def is_early(self) -> Bool[Array, ""]:
        """Whether the age is before that of a selection."""
        parts = jax.tree.leaves(self.schedule, lambda part: isinstance(part, Select))
        return jnp.array([self.age < part.age for part in parts if isinstance(part, Select)], bool).any()

    def span(self) -> int:
        """The years within which the hazard is known to become constant, or else `SPAN`."""
        table = self.schedule
        while isinstance(table, Product) and isinstance(table.ratio, Constant):
            table = table.schedule
        if not isinstance(table, Tabulated):
            return SPAN
        return min(int(np.ceil(table.edges[-2] - table.edges[0])), SPAN)

    def hazard(self, x: Times) -> Times:
        end = self.schedule.end()
        rates = self.schedule.hazard(x if np.isinf(end) else jnp.minimum(x, end - 1e-9))
        return jnp.minimum(unless_negative(rates), 1e12)

    def kinks(self, years: int, *, udd: bool) -> Float[Array, " kink"]:
        """The ages between which survival is smooth, for so many years at least."""
        texture, age = self.schedule.texture(), lax.stop_gradient(self.age)
        ages = [*texture.breaks, age[None]]
        if udd or texture.panel_years is not None:
            whole = jnp.floor(age) + jnp.arange(1, years + 1, dtype=age.dtype)
            ages += [whole, age + jnp.asarray(GRADED, age.dtype)]
        return lax.stop_gradient(jnp.concatenate(ages))

    def cumulative(self, t: Times, years: int, *, udd: bool) -> Times:
        """The hazard summed over the next t years, with t at most `years`.

        With `udd`, the number alive is linear between whole ages.
        """
        if not udd:
            return self._integral(self.age + t, years)
        x = self.age + jnp.append(t, 0)
        below, above = jnp.maximum(jnp.floor(x), self.schedule.start()), jnp.floor(x) + 1
        before, after = Person(self.schedule, below[-1])._integral(jnp.stack([below, above]), years + 2)
        total = before - jnp.log1p((x - below) / (above - below) * jnp.expm1(before - after))
        return (total[:-1] - total[-1]).reshape(t.shape)

    def _integral(self, x: Times, years: int) -> Times:
        last = lax.stop_gradient(x.max())
        knots = within(jnp.sort(self.kinks(years, udd=False)), self.age, last)
        totals = jnp.pad(jnp.cumsum(self._across(knots[:-1], knots[1:])), (1, 0))
        panel = jnp.searchsorted(knots[1:], x, side="right")
        return totals[panel] + self._across(knots[panel], x)

    def _across(self, low: Times, high: Times) -> Times:
        """The integral over intervals without kinks. An empty one still has its derivative from the right."""
        order = 1 if self.schedule.texture().panel_years is None else ORDER
        shape, width = (order,) + (1,) * low.ndim, high - low
        nodes, weights = (jnp.asarray(x, low.dtype).reshape(shape) for x in gauss_legendre(order))
        rates = self.hazard(low[None] + nodes * jnp.where(width > 0, width, 1e-9)[None])
        return width * jnp.sum(weights * jnp.where((width > 0)[None] | (rates >= 0), rates, 0), axis=0)


def statuses(
    life: Life, age: Scalar, elapsed: Scalar
) -> tuple[list[Person], Float[Array, " set"], Bool[np.ndarray, "set person"]]:
    """The people of one item, and its survival as a weighted sum over sets of them who are all alive."""
    one = jnp.ones(1, age.dtype)
    if not isinstance(life, Couple):
        return [Person(life, age + elapsed)], one, np.ones((1, 1), bool)
    people = [Person(life.first, age + elapsed), Person(life.second, life.second_age + elapsed)]
    if life.joint:
        return people, one, np.ones((1, 2), bool)
    share = one if life.share is None else jnp.where(abs(life.share - 0.5) <= 0.5, life.share, jnp.nan)[None]
    return people, jnp.concatenate([one, share, -share]), np.array([[1, 0], [0, 1], [1, 1]], bool)
