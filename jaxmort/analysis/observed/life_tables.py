"""Life tables, the observed gap and dispersion, for every population and year."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxmort.analysis.observed.table_rates import SOURCES, by_cohort, table_rates
from jaxmort.analysis.results import checked, labels, note_partial_periods, present_tables, with_status
from jaxmort.checks import whole_number
from jaxmort.data.mortality import Cells, Mortality
from jaxmort.data.regroup import check_starts
from jaxmort.lifetable.table import LifeTable, abridge, dispersion, life_expectancy, life_table
from jaxmort.numerics.status import Status
from jaxmort.runtime.program import map_items


def life_tables(
    data: Mortality,
    *,
    method: str = "constant",
    cohort: bool = False,
    abridged: bool = False,
    radix: float = 100_000,
    years: int | Iterable[int] | None = None,
) -> pd.DataFrame:
    """One row an age: population, sex, year, age, mx, ax, qx, lx, dx, Lx, Tx, ex, source, status.

    Args:
        method: `"constant"` hazard, `"hmd"` (which also smooths old ages) or `"un"`; see `life_table`.
        cohort: follow the diagonals; `year` is then the year of birth. A cohort that is still alive has
            rows for the ages observed, with no Tx and ex, and the status `no_data`.
        abridged: ages 0, 1-4, 5-9 and so on. As in HMD's protocol, `"hmd"` shortens the single-age
            table; the other methods pool the data first.
        years: keep only these years, or these years of birth.

    `source` says whether a row's rate is observed, pooled with the oldest ages, or from a Kannisto fit.
    """
    data = by_cohort(checked(data)) if cohort else checked(data)
    data = data if years is None else data.select(years=years)
    note_partial_periods(data)
    shorten = abridged and method == "hmd" and bool((data.widths[:-1] == 1).all())
    if abridged and not shorten:
        data = data.regroup(ages="abridged")
    rates, source = table_rates(data, method)
    present = present_tables(data)
    columns = np.empty((len(LifeTable._fields), *rates.shape))
    for s, sex in enumerate(data.sexes):
        if (here := present[:, s]).any():
            options = {"widths": data.widths, "first_age": data.ages[0], "method": method, "sex": sex}
            columns[:, :, s][:, here] = map_items(
                partial(life_table, radix=radix, **options), rates[:, s][here]
            )
    table, source, ages = LifeTable(*columns[:, present]), source[present], data.ages
    if shorten:
        first = np.flatnonzero((ages == ages[0]) | (ages == 1) | (ages % 5 == 0))
        table, source, ages = abridge(table, first), np.maximum.reduceat(source, first, axis=-1), ages[first]

    status = _status(rates[present], np.asarray(table.ex)[:, 0])
    tables = with_status(labels(data, present), status, "life expectancy", partial=data.cohort)
    item, age = np.nonzero(~np.isnan(table.mx) if data.cohort else np.ones(source.shape, bool))
    frame = tables.take(item).reset_index(drop=True)
    values = {name: np.asarray(column)[item, age] for name, column in table._asdict().items()}
    sources = pd.array(SOURCES, dtype="str").take(source[item, age])
    return frame.assign(age=ages[age], **values, source=sources, status=frame.pop("status"))[
        ["population", "sex", "year", "age", *values, "source", "status"]
    ]


def gaps(data: Mortality, *, method: str = "constant", age: int | None = None) -> pd.DataFrame:
    """One row a population and year: population, year, e_female, e_male, gap, pooled_from, status.

    Life expectancy is at `age`, by default the first. `pooled_from` is the age from which either sex's
    rates had to be pooled for want of deaths or exposure, and is missing where they did not.
    """
    data = checked(data).both_sexes()
    note_partial_periods(data)
    rates, source = table_rates(data, method)
    start = age_position(data, age)
    both = by_item(rates, data.present)[..., start:]
    options = {"widths": data.widths[start:], "first_age": data.ages[start], "method": method}
    female, male = map_items(partial(_expectancies, data.sexes, options), both).T
    pooled = (by_item(source, data.present) == SOURCES.index("pooled")).any(axis=1)
    pooled_from = pd.Series(data.ages[pooled.argmax(axis=-1)], dtype="Int64").where(pooled.any(axis=-1))
    frame = labels(data, data.present).assign(
        e_female=female, e_male=male, gap=female - male, pooled_from=pooled_from
    )
    return with_status(frame, _status(both.reshape(len(both), -1), female - male), "gap")


def dispersions(data: Mortality, *, age: int | None = None) -> pd.DataFrame:
    """One row a population, sex and year: population, sex, year, ex, disparity, G, H, status.

    All are at `age`, by default the first, under a constant hazard; see `dispersion`.
    """
    data = checked(data)
    note_partial_periods(data)
    present, start = present_tables(data), age_position(data, age)
    rates, widths = table_rates(data).rates[present][:, start:], data.widths[start:]
    ex, spread = map_items(lambda m: (life_expectancy(m, widths=widths), dispersion(m, widths=widths)), rates)
    frame = labels(data, present).assign(ex=ex, disparity=spread.disparity, G=spread.G, H=spread.H)
    return with_status(frame, _status(rates, spread.H), "dispersion")


def by_item(cells: Cells, present: Bool[np.ndarray, "population year"]) -> Float[np.ndarray, "item sex age"]:
    """The cells of each population and year that is present, in the order of `labels`."""
    return cells.swapaxes(1, 2)[present]


def age_position(data: Mortality, age: int | None) -> int:
    """Which age group starts at `age`; the first if it is None."""
    if age is None:
        return 0
    check_starts([whole_number("age", age, 0)], data.ages)
    return int(np.searchsorted(data.ages, age))


def _expectancies(
    sexes: tuple[str, ...], options: dict[str, Any], pair: Float[Array, "2 age"]
) -> Float[Array, " 2"]:
    if options["method"] == "constant":  # Its rule is the same for both sexes, and so is compiled once.
        return life_expectancy(pair, **options)
    return jnp.stack([life_expectancy(m, sex=sex, **options) for m, sex in zip(pair, sexes, strict=True)])


def _status(
    rates: Float[np.ndarray, "item cell"], results: Float[np.ndarray, " item"]
) -> Int[np.ndarray, " item"]:
    return np.select(
        [np.isnan(rates).any(axis=-1), ~np.isfinite(results)], [Status.NO_DATA, Status.NOT_FINITE]
    )
