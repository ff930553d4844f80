"""What is read from forecast log rates: period or cohort life expectancy, or the rates themselves."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.analysis.forecasting.preparation import grid_of
from jaxmort.analysis.observed.life_tables import age_position
from jaxmort.data.mortality import Mortality
from jaxmort.lifetable.recurrence import grouped_expectancy
from jaxmort.lifetable.separation import METHODS
from jaxmort.lifetable.table import life_expectancy
from jaxmort.messages import unknown
from jaxmort.models.window import Grid


class Measure(NamedTuple):
    """Life expectancy from the age group at the position `start` or, if that is None, the rates.

    A cohort's rate in an age group is the mean of those that it meets there, as in `life_tables`.
    """

    grid: Grid
    start: int | None = None
    cohort: bool = False
    method: str = "constant"

    @classmethod
    def expectancy(cls, data: Mortality, age: int | None, cohort: bool, method: str) -> "Measure":
        """Life expectancy under a user's options, checked."""
        if method not in METHODS:
            raise unknown("method", method, METHODS)
        return cls(grid_of(data), age_position(data, age), bool(cohort), method)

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
            [life_expectancy(m, sex=s, **rules) for m, s in zip(rates, self.grid.sexes, strict=True)]
        )

    def _diagonal(self) -> tuple[np.ndarray, np.ndarray]:
        """For each single age that a cohort passes through, its age group and the periods gone by."""
        widths = [1 if np.isinf(width) else int(width) for width in self.grid.widths[self.start :]]
        groups = np.repeat(np.arange(len(widths)), widths)
        return groups, np.arange(len(groups)) // self.grid.period


def series_names(sexes: tuple[str, ...]) -> tuple[str, ...]:
    """The sexes, and the gap if there is one."""
    return (*sexes, "gap") if {"female", "male"} <= set(sexes) else sexes


def with_gap(values: Any, sexes: tuple[str, ...]) -> Any:
    """Life expectancies whose second axis is that of the sexes, with that of `series_names` instead."""
    if "gap" not in series_names(sexes):
        return values
    gap = values[:, sexes.index("female")] - values[:, sexes.index("male")]
    return values.__array_namespace__().concatenate([values, gap[:, None]], axis=1)
