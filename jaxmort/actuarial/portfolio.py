"""The value of many life annuities at once, under many paths of death rates.

Lives of one sex and age share a survival curve S, so the work does not grow with their number. What is
expected to be paid at a time is w . S - S' W S, where W holds what goes on to spouses.
"""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmort.actuarial.cohort import diagonal
from jaxmort.actuarial.interest import YieldCurve

ByGroup = Float[Array, "group path"]
State = tuple[ByGroup, ByGroup, ByGroup]


class Portfolio(eqx.Module):
    """Yearly amounts by group. The groups are each sex's single ages, from the youngest life's to the last.

    Attributes:
        reversions: the block of W that is not zero, whose first row and column are the groups `corner`.
        widths: of the rates' age groups, into which the youngest life is `skipped` years.
    """

    amounts: Float[Any, " group"]
    reversions: Float[Any, "row column"] | None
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
        cells, places = self._cells(len(log_rates))
        surviving, per_year = jnp.exp(jnp.exp(log_rates[cells]) * (-1 / self.per_year)), self.per_year
        years = len(places)
        number = jnp.arange(years * per_year + 2, dtype=log_rates.dtype)
        force = self.curve.force_until((number + self.arrears) / per_year)
        worth = jnp.exp(number // per_year * jnp.log1p(self.growth) - force) / per_year

        def pay(state: State, period: tuple[Int[Any, " group"], Array]) -> tuple[State, None]:
            before, singly, jointly = state
            after = before * surviving.at[period[0]].get(mode="promise_in_bounds")
            alive = after if self.arrears else before
            if self.reversions is not None:
                one, other = self._sides(alive)
                jointly += period[1] * one * jnp.matmul(self.reversions, other, precision="highest")
            return (after, singly + period[1] * alive, jointly), None

        zeros = jnp.zeros((len(self.amounts), log_rates.shape[-1]), log_rates.dtype)
        start = zeros + 1, zeros, zeros[: 0 if self.reversions is None else len(self.reversions)]
        (alive, singly, jointly), _ = lax.scan(pay, start, (np.repeat(places, per_year, axis=0), worth[:-2]))
        total = jnp.matmul(self.amounts, singly, precision="highest") - jointly.sum(axis=0)
        last = surviving[places[-1]]
        rest = self._rest(alive * last if self.arrears else alive, last, jnp.exp(force[-2] - force[-1]))
        return total + worth[-2] * rest

    def _cells(self, sexes: int) -> tuple[tuple[np.ndarray, ...], Int[np.ndarray, "year group"]]:
        """The sexes, steps and ages of the rates that are met, and which each group meets in each year."""
        ages = len(diagonal(self.widths, self.period)[0])
        first = np.arange(self.skipped, ages)
        groups, elapsed = diagonal(self.widths, self.period, first[:, None])
        years = max(len(first), math.ceil(self.curve.maturities[-1]))
        reached = np.minimum(first + np.arange(years)[:, None], ages - 1)
        shape, steps = (sexes, self.steps(), len(self.widths)), elapsed[np.arange(len(first)), reached]
        met = np.ravel_multi_index(
            (np.arange(sexes)[:, None], steps[:, None], groups[reached][:, None]), shape
        )
        cells, places = np.unique(met, return_inverse=True)
        return np.unravel_index(cells, shape), places.reshape(years, -1)

    def _sides(self, values: ByGroup) -> tuple[ByGroup, ByGroup]:
        assert self.reversions is not None
        (row, column), (rows, columns) = self.corner, self.reversions.shape
        return values[row : row + rows], values[column : column + columns]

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
