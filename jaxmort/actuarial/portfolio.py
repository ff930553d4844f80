"""The value of many life annuities at once, under many paths of death rates.

Lives of one sex and age share a survival curve S, so the work does not grow with their number. What is
expected to be paid at a time is w . S - S' W S, where W holds what goes on to spouses.
"""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmort.actuarial.cohort import diagonal
from jaxmort.actuarial.interest import YieldCurve

ByGroup = Float[Array, "group path"]


class Portfolio(eqx.Module):
    """Yearly amounts by group. The groups are each sex's single ages, from the youngest life's to the last.

    Attributes:
        reversions: the block of W that is not zero, whose first row and column are the groups `corner`.
        widths: of the rates' age groups, into which the youngest life is `skipped` years.
    """

    amounts: Float[Array, " group"]
    reversions: Float[Array, "row column"] | None
    curve: YieldCurve
    growth: Float[Array, ""]
    corner: tuple[int, int] = eqx.field(static=True)
    widths: tuple[float, ...] = eqx.field(static=True)
    skipped: int = eqx.field(static=True)
    period: int = eqx.field(static=True)
    per_year: int = eqx.field(static=True)
    arrears: bool = eqx.field(static=True)

    def steps(self) -> int:
        """How many periods of rates it needs."""
        return int(diagonal(self.widths, self.period, self.skipped)[1][-1]) + 1

    def __call__(self, log_rates: Float[Array, "sex step age path"]) -> Float[Array, " path"]:
        """The value at the start of the first step; NaN where it is infinite.

        As in `cohort`, each life keeps the rate at which it enters the last age.
        """
        (steps, groups), places = self._cells()
        sexes, paths, per_year = len(log_rates), log_rates.shape[-1], self.per_year
        surviving = jnp.exp(jnp.exp(log_rates[:, steps, groups]) * (-1 / per_year)).reshape(-1, paths)
        places = (places[:, None] + len(steps) * np.arange(sexes)[:, None]).reshape(len(places), -1)
        years = len(places)
        number = jnp.arange(years * per_year + 2, dtype=log_rates.dtype)
        force = self.curve.force_until((number + self.arrears) / per_year)
        worth = jnp.exp(number // per_year * jnp.log1p(self.growth) - force) / per_year

        def pay(
            state: tuple[ByGroup, Array], period: tuple[Int[Array, " group"], Array]
        ) -> tuple[tuple[ByGroup, Array], None]:
            before, total = state
            after = before * surviving.at[period[0]].get(mode="promise_in_bounds")
            return (after, total + period[1] * self._paid(after if self.arrears else before)), None

        start = jnp.ones((len(self.amounts), paths), log_rates.dtype), jnp.zeros(paths, log_rates.dtype)
        (alive, total), _ = lax.scan(pay, start, (np.repeat(places, per_year, axis=0), worth[:-2]))
        last = surviving[places[-1]]
        rest = self._rest(alive * last if self.arrears else alive, last, jnp.exp(force[-2] - force[-1]))
        return total + worth[-2] * rest

    def _cells(self) -> tuple[Int[np.ndarray, "2 cell"], Int[np.ndarray, "year cohort"]]:
        """The steps and age groups that any cohort meets, and which of these each meets in each year."""
        ages = len(diagonal(self.widths, self.period)[0])
        first = np.arange(self.skipped, ages)
        groups, elapsed = diagonal(self.widths, self.period, first[:, None])
        years = max(len(first), math.ceil(self.curve.maturities[-1]))
        reached = np.minimum(first + np.arange(years)[:, None], ages - 1)
        met = elapsed[np.arange(len(first)), reached] * len(self.widths) + groups[reached]
        cells, places = np.unique(met, return_inverse=True)
        return np.array(np.divmod(cells, len(self.widths))), places.reshape(met.shape)

    def _sides(self, values: ByGroup) -> tuple[ByGroup, ByGroup]:
        (row, column), (rows, columns) = self.corner, np.shape(self.reversions)
        return values[row : row + rows], values[column : column + columns]

    def _paid(self, alive: ByGroup) -> Float[Array, " path"]:
        paid = jnp.matmul(self.amounts, alive, precision="highest")
        if self.reversions is None:
            return paid
        one, other = self._sides(alive)
        return paid - jnp.sum(one * jnp.matmul(self.reversions, other, precision="highest"), axis=0)

    def _rest(self, alive: ByGroup, surviving: ByGroup, discount: Array) -> Float[Array, " path"]:
        """The geometric series of all later payments, once survival and interest are constant."""

        def series(amounts: Array, first: Array, ratio: Array) -> Array:
            yearly = ratio**self.per_year
            year = (
                1 if self.per_year == 1 else jnp.where(ratio == 1, self.per_year, (1 - yearly) / (1 - ratio))
            )
            left = 1 - yearly * (1 + self.growth)
            terms = jnp.where(left > 0, amounts * first * year / left, jnp.nan)
            return jnp.where(amounts == 0, 0, terms).sum(axis=tuple(range(terms.ndim - 1)))

        rest = series(self.amounts[:, None], alive, discount * surviving)
        if self.reversions is None:
            return rest
        (one, other), (p, q) = self._sides(alive), self._sides(surviving)
        return rest - series(
            self.reversions[..., None], one[:, None] * other[None], discount * p[:, None] * q[None]
        )


def grouped(
    sexes: Int[np.ndarray, "2 life"],
    ages: Float[np.ndarray, "2 life"],
    amounts: Float[np.ndarray, "2 life"],
    shape: tuple[int, int],
) -> tuple[Float[np.ndarray, " group"], Float[np.ndarray, "row column"] | None, tuple[int, int]]:
    """The `amounts`, `reversions` and `corner` of members (first row) and their spouses (second row).

    Ages count from the first of `shape`, (sex, age). A fractional one is shared between its two neighbours.
    """
    count, ages = math.prod(shape), np.minimum(ages, shape[1] - 1)
    below = ages.astype(int)
    first, part = sexes * shape[1] + below, ages - below
    sides = [(first, 1 - part), (first + (part > 0), part)] if part.any() else [(first, 1 - part)]
    singly = sum(np.bincount(group.ravel(), (share * amounts).ravel(), count) for group, share in sides)
    jointly = np.zeros(count**2)
    for one, own in sides:
        for other, spouses in sides:
            pair = np.minimum(one[0], other[1]) * count + np.maximum(one[0], other[1])
            jointly += np.bincount(pair, own[0] * spouses[1] * amounts[1], count**2)
    rows, columns = np.nonzero(matrix := jointly.reshape(count, count))
    if not len(rows):
        return np.asarray(singly), None, (0, 0)
    block = matrix[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
    return np.asarray(singly), block, (int(rows.min()), int(columns.min()))
