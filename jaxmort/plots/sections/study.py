"""The data and options of one report, and the results that several sections use."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmort.analysis.observed.curves import Curves, check_curve, curves, gap_after, implied, of_curves
from jaxmort.analysis.observed.fitting import CAVEATS
from jaxmort.analysis.observed.life_tables import age_position, gaps_by_role
from jaxmort.data.mortality import Mortality
from jaxmort.data.sides import Sides
from jaxmort.gap.stationary import Zenith
from jaxmort.gap.theorem import Unimodality
from jaxmort.gap.theta import SexGap
from jaxmort.laws.schedule import checked_age, checked_omega
from jaxmort.lifetable.separation import METHODS
from jaxmort.messages import InputError, runs, unknown
from jaxmort.numerics.status import meaning
from jaxmort.plots.draw import dated
from jaxmort.runtime.program import map_items

MOST_SHOWN = 60
"""Populations beyond these appear only in the figures that compare all, and in the tables by year."""


@dataclass(frozen=True)
class Study:
    """`data` holds females, then males, or two groups. Each result is computed when it is first asked for."""

    data: Mortality
    curve: str
    method: str
    age: int
    omega: float
    fit_ages: tuple[int, ...] | None
    level: float | None = None
    mid_ages: bool = False
    graduation: str = "auto"

    def __post_init__(self) -> None:
        # A mistyped option is an error for the caller, not a section that cannot be made.
        check_curve(self.curve, self.graduation)
        if self.method not in METHODS:
            raise unknown("method", self.method, METHODS)
        age_position(self.data, self.age)
        checked_age(self.age, checked_omega(self.omega))

    @property
    def shown(self) -> tuple[str, ...]:
        """The populations that get panels."""
        return self.data.populations[:MOST_SHOWN]

    @property
    def sides(self) -> Sides:
        """The names of the two sides of the gap."""
        return self.data.sides

    def say(self, text: str) -> str:
        """Text on the sexes, in those names."""
        return self.sides.say(text)

    @property
    def fitting(self) -> dict[str, Any]:
        """The options with which the curves are fitted."""
        return {"fit_ages": self.fit_ages, "mid_ages": self.mid_ages, "graduation": self.graduation}

    @cached_property
    def gaps(self) -> pd.DataFrame:
        """The observed gap of every population and year."""
        return gaps_by_role(self.data, self.method, self.age, self.level)

    def observed(self, population: str) -> pd.DataFrame:
        """One population's rows of `gaps`; none if there are no life tables at all."""
        try:
            return self.gaps[self.gaps["population"] == population]
        except InputError:  # The section on the observed gap gives the reason.
            return pd.DataFrame(columns=["year", "e_female", "e_male", "gap"], dtype=float)

    @cached_property
    def curves(self) -> Curves:
        """The curves of every population and year."""
        return curves(self.data, self.curve, **self.fitting)

    @cached_property
    def latest(self) -> Curves:
        """For each population shown, the last curves that could be fitted."""
        labels = self.curves.labels
        fitted = labels[(labels["status"] == "ok") & labels["population"].isin(self.shown)]
        rows = fitted.drop_duplicates("population", keep="last")
        if rows.empty:
            raise InputError(
                no_result("No curves could be fitted", labels[labels["population"].isin(self.shown)])
            )
        pair = (self.curves.female, self.curves.male)
        return Curves(rows.reset_index(drop=True), *jax.tree.map(lambda x: x[rows.index.to_numpy()], pair))

    @cached_property
    def implied(self) -> tuple[Zenith, Unimodality]:
        """The zenith and the theorem check of each row of `latest`."""
        return implied(self.latest, self.age, self.omega)

    def locate(self, population: str) -> tuple[int, int, str]:
        """A population's row in `latest`, that row's year, and what to call it; or why it has none."""
        rows = np.flatnonzero(self.latest.labels["population"] == population)
        if not rows.size:
            labels = self.curves.labels
            raise InputError(
                no_result("No curves could be fitted", labels[labels["population"] == population])
            )
        year = int(self.latest.labels["year"][rows[0]])
        return int(rows[0]), year, dated(self.data, population, year)

    def each_surface(self, fn: Callable[..., Any], *items: Any) -> Any:
        """`fn(surface, age)` of each pair of latest curves, or of these `items`; see `of_curves`."""
        return map_items(
            partial(of_curves, fn, float(self.age), float(self.omega)), *(items or self.latest[1:])
        )

    def improved(self, falls: Float[np.ndarray, " fall"]) -> SexGap:
        """The latest curves' gap, by row and fall, once all log rates have fallen by each of `falls`."""
        count = len(self.latest.labels)
        pairs = jax.tree.map(lambda x: np.repeat(x, len(falls), axis=0), self.latest[1:])
        gap = self.each_surface(gap_after, *pairs, np.tile(falls, count))
        return jax.tree.map(lambda values: values.reshape(count, len(falls)), gap)

    def long_table(self, **columns: Any) -> pd.DataFrame:
        """A table with the labels of `latest`, from arrays that broadcast to (its row, ...)."""
        arrays = np.broadcast_arrays(*columns.values())
        labels = self.latest.labels[["population", "year"]]
        rows = labels.loc[labels.index.repeat(arrays[0][0].size)].reset_index(drop=True)
        return rows.assign(**{name: values.ravel() for name, values in zip(columns, arrays, strict=True)})


def no_result(what: str, rows: pd.DataFrame) -> str:
    """A sentence that says `what`, for which years of these failed rows, and why."""
    reasons = [f"for {runs(group['year'])}: {meaning(status)}" for status, group in rows.groupby("status")]
    return f"{what} {'; '.join(reasons) or 'because there is no data'}."


def caveat(rows: pd.DataFrame, population: str, year: int, what: str) -> list[str]:
    """A sentence on the caveat of one row of curves or zeniths, if it has one."""
    found = rows["caveat"][(rows["population"] == population) & (rows["year"] == year)]
    return [f"Take care: this {what} {CAVEATS[name]}." for name in found if name]
