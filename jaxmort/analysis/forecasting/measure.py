"""What is read from forecast log rates: life expectancy, the rates themselves, or present values."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.actuarial.cohort import diagonal
from jaxmort.actuarial.interest import YieldCurve, as_curve
from jaxmort.actuarial.portfolio import Portfolio
from jaxmort.actuarial.present_value import Contract, present_value
from jaxmort.actuarial.values import annuity_contract
from jaxmort.analysis.forecasting.preparation import grid_of
from jaxmort.analysis.observed.life_tables import age_position
from jaxmort.checks import SEXES
from jaxmort.data.mortality import Mortality
from jaxmort.laws.schedule import Tabulated
from jaxmort.lifetable.recurrence import grouped_expectancy
from jaxmort.lifetable.separation import METHODS
from jaxmort.lifetable.table import life_expectancy
from jaxmort.messages import InputError, unknown
from jaxmort.models.window import Grid
from jaxmort.numerics.batching import batch_shape, over_batch


class Measure(NamedTuple):
    """Life expectancy from the age group at the position `start` or, if that is None, the rates.

    A cohort's rate in an age group is the mean of those that it meets there, as in `life_tables`.
    """

    grid: Grid
    start: int | None = None
    cohort: bool = False
    method: str = "constant"
    real_sexes: tuple[str, ...] | None = None

    @classmethod
    def expectancy(cls, data: Mortality, age: int | None, cohort: bool, method: str) -> "Measure":
        """Life expectancy under a user's options, checked."""
        if method not in METHODS:
            raise unknown("method", method, METHODS)
        real = None
        if data.real_sexes is not None and method in ("hmd", "un"):
            if (data.real_sexes != data.real_sexes[0]).any():
                raise InputError(f"The method {method} depends on sex. Forecast one sex's groups at a time.")
            real = tuple(SEXES[code] for code in data.real_sexes[0])
        return cls(grid_of(data), age_position(data, age), bool(cohort), method, real)

    def beyond(self) -> int:
        """How many periods after its own a value needs."""
        return int(self._diagonal()[1][-1]) if self.cohort else 0

    def series(self, values: Any) -> Any:
        """A batch of this measure's values, with the gap after the sexes if they are life expectancies."""
        return values if self.start is None else with_gap(values, self.grid.sexes)

    def __call__(self, log_rates: Float[Array, "sex step age"]) -> Float[Array, "sex value ..."]:
        if self.start is None:
            return jnp.exp(log_rates)
        log_rates, widths = log_rates[..., self.start :], self.grid.widths[self.start :]
        if self.cohort:
            groups, elapsed = self._diagonal()
            log_rates = log_rates[:, np.arange(log_rates.shape[1] - self.beyond())[:, None] + elapsed, groups]
        rates = jnp.exp(log_rates)
        if rates.shape[-1] > len(widths):
            rates = rates @ ((groups[:, None] == np.unique(groups)) / np.bincount(groups)).astype(rates.dtype)
        if self.method == "constant":
            return jax.vmap(jax.vmap(lambda m: grouped_expectancy(m, widths)))(rates)
        rules: dict[str, Any] = {
            "widths": widths,
            "first_age": self.grid.ages[self.start],
            "method": self.method,
        }
        return jnp.stack(
            [
                life_expectancy(m, sex=s, **rules)
                for m, s in zip(rates, self.real_sexes or self.grid.sexes, strict=True)
            ]
        )

    def _diagonal(self) -> tuple[np.ndarray, np.ndarray]:
        return diagonal(self.grid.widths[self.start :], self.grid.period)


class AnnuityValue(eqx.Module):
    """An annuity for those who are `age` in each period, under its rates or under those of their cohort."""

    curve: YieldCurve
    deal: Contract
    grid: Grid = eqx.field(static=True)
    age: int = eqx.field(static=True)
    cohort: bool = eqx.field(static=True)

    def beyond(self) -> int:
        elapsed = diagonal(self.grid.widths, self.grid.period, self.age - self.grid.ages[0])[1]
        return int(elapsed[-1]) if self.cohort else 0

    def series(self, values: Any) -> Any:
        return with_gap(values, self.grid.sexes)

    def tables(self, rates: Float[Any, "*batch step age"]) -> Tabulated:
        """The schedule of each period that has a value."""
        return cohort_tables(rates, self.grid, self.age, rates.shape[-2] - self.beyond(), moving=self.cohort)

    def __call__(self, log_rates: Float[Array, "sex step age"]) -> Float[Array, "sex value"]:
        age = jnp.asarray(self.age, log_rates.dtype)
        return over_batch(present_value, self.tables(jnp.exp(log_rates)), age, self.curve, self.deal)[0]


class PortfolioValue(eqx.Module):
    """The one value of a portfolio, `step` periods after the jump-off."""

    portfolio: Portfolio
    step: int = eqx.field(static=True)
    cohort: bool = eqx.field(static=True, default=True)

    def beyond(self) -> int:
        return max(self.step + self.portfolio.steps() - 1, 1)

    def series(self, values: Any) -> Any:
        return values

    def __call__(self, log_rates: Float[Array, "sex step age"]) -> Float[Array, "1 1"]:
        return self.of_paths(log_rates[:, :1], log_rates[:, 1:, :, None])[None]

    def of_paths(
        self, jump_off: Float[Array, "sex 1 age"], later: Float[Array, "sex step age path"]
    ) -> Float[Array, " path"]:
        """Many paths at once, which fill the vector lanes."""
        if self.step:
            return self.portfolio(later[:, self.step - 1 :])
        first = jnp.broadcast_to(jump_off[..., None], later[:, :1].shape)
        return self.portfolio(jnp.concatenate([first, later], axis=1))


AnyMeasure = Measure | AnnuityValue | PortfolioValue


def cohort_tables(
    rates: Float[Any, "*batch step age"], grid: Grid, age: int, count: int, *, moving: bool = True
) -> Tabulated:
    """For the first `count` steps, the schedules of those who are `age` then; unless `moving`, the step's."""
    skipped = age - grid.ages[0]
    groups, elapsed = (x[skipped:] for x in diagonal(grid.widths, grid.period, skipped))
    edges = [*range(age, age + len(groups)), grid.ages[-1] + grid.widths[-1]]
    return Tabulated(rates[..., np.arange(count)[:, None] + elapsed * moving, groups[None]], edges)


def one_annuity(interest: Any, **options: Any) -> tuple[YieldCurve, Contract]:
    """A user's interest and terms, checked, of which a table has room for one each."""
    curve, deal = as_curve(interest), annuity_contract(**options)
    if batch_shape(curve, deal):
        raise InputError(
            "Give one number for the interest and for each of the terms. For spot rates, give a YieldCurve."
        )
    return curve, deal


def series_names(sexes: tuple[str, ...]) -> tuple[str, ...]:
    """The sexes, and the gap if there is one."""
    return (*sexes, "gap") if {"female", "male"} <= set(sexes) else sexes


def series_of(data: Mortality) -> tuple[str, ...]:
    """`series_names`, with groups under their own names."""
    return (*data.sexes, *series_names(data.roles)[len(data.sexes) :])


def with_gap(values: Any, sexes: tuple[str, ...]) -> Any:
    """Life expectancies whose second axis is that of the sexes, with that of `series_names` instead."""
    if "gap" not in series_names(sexes):
        return values
    gap = values[:, sexes.index("female")] - values[:, sexes.index("male")]
    return values.__array_namespace__().concatenate([values, gap[:, None]], axis=1)
