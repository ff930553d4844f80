"""What a decomposition compares: two sexes or two populations, at which dates."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxmort.analysis.results import checked, note_partial_periods, only_where
from jaxmort.data.mortality import Cells, Mortality
from jaxmort.messages import InputError, listing, note, runs

Years = Int[np.ndarray, " year"]


class Plan(NamedTuple):
    """Items, each a run of steps. A step goes from two life tables to two others.

    Attributes:
        data: the tables that are used. Its two "sexes" are the two sides of the gap.
        items: their labels.
        first: each item's first step.
        population, side, date: the positions in `data` of each step's tables, in `gap_effects`' order.
        new: which of those tables an item has not used before.
    """

    data: Mortality
    items: pd.DataFrame
    first: Int[np.ndarray, " item"]
    population: Int[np.ndarray, "step 1"]
    side: Int[np.ndarray, "1 4"]
    date: Int[np.ndarray, "step 4"]
    new: Bool[np.ndarray, "step 4"]

    def tables(self, cells: Cells) -> Float[np.ndarray, "step 4 age"]:
        return cells[self.population, self.side, self.date]


def sides(data: Mortality, versus: str | Mortality | None, **pooling: Any) -> tuple[Mortality, pd.DataFrame]:
    """The pooled data with the two sides of each gap in place of the sexes, and each gap's labels."""
    if versus is None:
        data = checked(data).both_sides().regroup(**pooling)
        return data, pd.DataFrame({"population": pd.array(data.populations, dtype="str")})
    data = checked(data).regroup(**pooling)
    if isinstance(versus, str):
        other, names = data.select(populations=versus), [p for p in data.populations if p != versus]
    else:
        other, names = checked(versus).regroup(**pooling), list(data.populations)
    _check_comparable(data, other, names)
    sexes = [sex for sex in data.sexes if sex in other.sexes]
    years = np.intersect1d(data.years, other.years)
    pair = [data.select(populations=names, sexes=sexes), other.select(sexes=sexes)]
    shape = (len(names), len(sexes), len(years), len(data.ages))

    def aligned(one: Mortality, cells: Cells) -> Cells:
        kept = np.isin(one.years, years)
        full = np.full(shape, np.nan)
        full[:, :, np.isin(years, one.years)] = cells[:, :, kept]
        return full.reshape(-1, *shape[2:])

    fields = ("rates", "deaths", "exposures")[: 1 if data.deaths is None or other.deaths is None else 3]
    cells: dict[str, Any] = {
        name: np.stack([aligned(one, getattr(one, name)) for one in pair], axis=1) for name in fields
    }
    spans = [np.nan_to_num(aligned(one, one.spans[:, None, :, None])[..., 0]) for one in pair]
    labels = pd.MultiIndex.from_product([names, sexes], names=["population", "sex"]).to_frame(index=False)
    both = Mortality(
        populations=tuple(f"{name} {sex} versus {other.populations[0]}" for name, sex in labels.values),
        sexes=("female", "male"),
        years=years,
        spans=np.minimum(*spans),
        **{name: getattr(data, name) for name in ("ages", "widths", "period", "cohort")},
        **cells,
    )
    return both, labels.assign(versus=other.populations[0]).astype("str")


def _check_comparable(data: Mortality, other: Mortality, names: list[str]) -> None:
    if len(other.populations) > 1:
        raise InputError(f"versus must be one population, not {listing(other.populations)}. Select one.")
    these, that = listing(names), other.populations[0]
    if not names:
        raise InputError(f"The data holds only {that}, so no population can be compared with it.")
    if not (np.array_equal(data.ages, other.ages) and np.array_equal(data.widths, other.widths)):
        grids = [f"{len(d.ages)} groups up to {d.ages[-1]}{'+' * d.is_open}" for d in (data, other)]
        raise InputError(
            f"The age grids differ: {these} has {grids[0]}, and {that} has {grids[1]}. "
            "Give both the same, with regroup(ages=..., open_age=...)."
        )
    if data.period != other.period or data.cohort != other.cohort:
        raise InputError(
            f"{these} and {that} must both hold periods, or both cohorts, of the same length. "
            f"Their lengths are {data.period} and {other.period} years."
        )
    for kind in ("sexes", "years"):
        if not set(getattr(data, kind)) & set(getattr(other, kind)):
            raise InputError(f"{these} and {that} have no {kind} in common.")


def changes(
    data: Mortality, labels: pd.DataFrame, start: int | None, end: int | None, *, chain: bool, steps: bool
) -> Plan:
    """Each population's way from `start` to `end`. One that lacks a date on it is left out, with a note."""
    if start is not None and end is not None and (end - start) % data.period:
        below = end - (end - start) % data.period
        raise InputError(
            f"{end} does not start a {data.period}-year period if {start} does. "
            f"End at {below} or {below + data.period}."
        )
    routes: list[tuple[int, Years]] = []
    lacking = []
    for p, name in enumerate(data.populations):
        have = data.years[data.present[p]]
        if not have.size:
            lacking.append(f"{name} has no data")
            continue
        first, last = have[0] if start is None else start, have[-1] if end is None else end
        if first == last or (first > last and None in (start, end)):
            lacking.append(f"{name} has no two dates to compare in this range")
            continue
        stride = data.period if last > first else -data.period
        dates = np.append(np.arange(first, last, stride), last) if chain else np.array([first, last])
        if (absent := np.setdiff1d(dates, have)).size:
            what = "" if data.period == 1 else f"the {data.period}-year periods that start in "
            lacking.append(
                f"{name} lacks {what}{runs(absent, data.period)} (it has {runs(have, data.period)})"
            )
        ways = np.column_stack([dates[:-1], dates[1:]]) if steps else [dates]
        routes += [(p, way) for way in ways if not np.isin(way, absent).any()]
    if not routes:
        remedy = ", or chain=False to compare the two ends directly" if chain and not steps else ""
        raise InputError(f"{listing(lacking)}. Choose two dates that the data has{remedy}.")
    if lacking:
        note(f"What cannot be decomposed is left out: {listing(lacking)}.")
    owners, ways = zip(*routes, strict=True)
    counts = np.array([len(way) - 1 for way in ways])
    first_steps = np.cumsum(counts) - counts
    dates = np.concatenate([np.column_stack([way[:-1], way[:-1], way[1:], way[1:]]) for way in ways])
    new = np.tile([False, False, True, True], (len(dates), 1))
    new[first_steps] = True
    items = labels.take(list(owners)).assign(start=[way[0] for way in ways], end=[way[-1] for way in ways])
    date = np.searchsorted(data.years, dates)
    return _plan(data, items, first_steps, np.repeat(owners, counts), [0, 1, 0, 1], date, new)


def moments(data: Mortality, labels: pd.DataFrame) -> Plan:
    """The gap at each date, as a change in which the first side leaves the second's rates for its own."""
    population, date = np.nonzero(data.present)
    if not date.size:
        raise InputError(f"{listing(data.populations)}: the two have no date in common.")
    items = labels.take(population).assign(year=data.years[date])
    new = np.tile([False, False, True, True], (len(date), 1))
    return _plan(data, items, np.arange(len(date)), population, [1, 1, 0, 1], np.tile(date, (4, 1)).T, new)


def _plan(
    data: Mortality, items: pd.DataFrame, first: Any, population: Any, side: list[int], date: Any, new: Any
) -> Plan:
    used = np.zeros(data.present.shape, bool)
    used[population[:, None], date] = True
    # With the other tables blank, the notes speak only of those that are used.
    data = only_where(data, used)
    note_partial_periods(data)
    return Plan(data, items.reset_index(drop=True), first, population[:, None], np.array([side]), date, new)
