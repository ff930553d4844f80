"""Pooling over populations, years and ages. Each function returns the attributes that change."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Int

from jaxmort.checks import whole_number
from jaxmort.messages import InputError, listing, note, runs, unknown

if TYPE_CHECKING:
    from jaxmort.data.mortality import Mortality


def pool_populations(data: "Mortality") -> dict[str, Any]:
    """Sum over the populations that have each year. A cell that one of them misses stays missing."""
    deaths, exposures = data.counts("Pooling populations")
    members = data.present.sum(axis=0)
    if (partial := (members > 0) & (members < len(data.populations))).any():
        note(f"Not every population has {runs(data.years[partial], data.period)}; those that do are pooled.")
    present = data.present[:, None, :, None]
    pooled = _summed(deaths, exposures, lambda cells: np.where(present, cells, 0).sum(axis=0, keepdims=True))
    return pooled | {"spans": data.spans.max(axis=0, keepdims=True)}


def pool_years(data: "Mortality", period: int, origin: int) -> dict[str, Any]:
    """Sum counts, or average rates, over the years that each population has in each new period."""
    if period < 1 or period % data.period:
        raise InputError(f"The period must be a positive multiple of the data's {data.period}, not {period}.")
    starts = data.years - (data.years - origin) % period
    if (astride := data.years + data.spans.max(axis=0) > starts + period).any():
        raise InputError(
            f"The data's period from {data.years[astride][0]} lies across two new ones. "
            "Start the new periods in a year in which one of the data's starts."
        )
    years, first = np.unique(starts, return_index=True)
    spans = np.add.reduceat(data.spans, first, axis=1)
    present = data.present[:, None, :, None]

    def add(cells: Any) -> Any:
        return np.add.reduceat(np.where(present, cells, 0), first, axis=2)

    if data.deaths is not None and data.exposures is not None:
        pooled = _summed(data.deaths, data.exposures, add)
    else:
        note("With no deaths and exposures, a period's rate is the mean of its years' rates.")
        weights = data.spans[:, None, :, None]
        pooled = {"rates": death_rates(add(data.rates * weights), add(weights))}
    return pooled | {"years": years, "period": period, "spans": spans}


def pool_ages(
    data: "Mortality", ages: str | int | Sequence[int] | None, open_age: int | None
) -> dict[str, Any]:
    """Sum counts, or life-table deaths and person-years, over the ages of each new group."""
    starts = _group_starts(data, ages, open_age)
    first = np.searchsorted(data.ages, starts)

    def add(cells: Any) -> Any:
        return np.add.reduceat(cells, first, axis=-1)

    if data.deaths is not None and data.exposures is not None:
        pooled = _summed(data.deaths, data.exposures, add)
    else:
        note("With no deaths and exposures, rates are pooled over ages by life-table person-years.")
        lived = _person_years_within_groups(data, first)
        pooled = {"rates": death_rates(add(np.nan_to_num(data.rates) * lived), add(lived))}
    return pooled | {"ages": starts, "widths": add(data.widths)}


def starts_every(width: int, ages: Int[np.ndarray, " age"]) -> Int[np.ndarray, " group"]:
    """The first of the ages, and the multiples of `width` above it."""
    multiples = np.arange(0, ages[-1] + 1, width)
    return np.append(ages[0], multiples[multiples > ages[0]])


def check_starts(starts: Any, ages: Int[np.ndarray, " age"]) -> None:
    """Refuse any of `starts` at which none of the age groups starts."""
    if (strangers := np.setdiff1d(starts, ages)).size:
        raise InputError(f"No age group starts at {listing(strangers)}. They start at {runs(ages)}.")


def _group_starts(
    data: "Mortality", ages: str | int | Sequence[int] | None, open_age: int | None
) -> Int[np.ndarray, " group"]:
    if isinstance(ages, str):
        if ages != "abridged":
            raise unknown("age grouping", ages, ["abridged"])
        starts = np.union1d(data.ages[:1], data.ages[(data.ages % 5 == 0) | (data.ages == 1)])
    elif isinstance(ages, int):
        starts = starts_every(whole_number("The width of the age groups", ages, 1), data.ages)
    else:
        starts = data.ages if ages is None else np.unique(np.asarray(ages))
    if open_age is not None:
        if not data.is_open:
            raise InputError(f"The data has no open age group, so ages {open_age} and over are incomplete.")
        starts = np.append(starts[starts < open_age], open_age)
    check_starts(starts, data.ages)
    if not starts.size or starts[0] != data.ages[0]:
        raise InputError(f"The first group must start at age {data.ages[0]}; select ages to drop some.")
    return starts


def _person_years_within_groups(data: "Mortality", first: Int[np.ndarray, " group"]) -> Any:
    """Constant-hazard person-years per survivor to the start of each new group.

    In an open group they stop at the first missing rate, where nobody was left alive.
    """
    lived = np.empty(data.rates.shape)
    for group in np.split(np.arange(len(data.ages)), first[1:]):
        rates, widths = data.rates[..., group], data.widths[group]
        with np.errstate(divide="ignore", invalid="ignore"):
            hazard = rates * widths
            within = np.where(rates == 0, np.where(np.isinf(widths), 0, widths), -np.expm1(-hazard) / rates)
        within[..., 1:] *= np.exp(-np.cumsum(hazard[..., :-1], axis=-1))
        lived[..., group] = np.nan_to_num(within) if np.isinf(widths[-1]) else within
    return lived


def _summed(deaths: Any, exposures: Any, add: Callable[[Any], Any]) -> dict[str, Any]:
    deaths, exposures = add(deaths), add(exposures)
    return {"deaths": deaths, "exposures": exposures, "rates": death_rates(deaths, exposures)}


def death_rates(deaths: Any, exposures: Any) -> Any:
    """Deaths over exposure; NaN where there is no exposure."""
    return np.divide(deaths, exposures, out=np.full(deaths.shape, np.nan), where=exposures > 0)
