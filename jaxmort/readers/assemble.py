"""Joining the blocks of any number of tables into one Mortality."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmort.checks import SEXES
from jaxmort.data.long_table import unmarked_last_width
from jaxmort.data.mortality import Cells, Mortality
from jaxmort.data.regroup import death_rates
from jaxmort.messages import InputError, listing, note, runs
from jaxmort.readers import limits
from jaxmort.readers.tables.block import Block, describe_ages
from jaxmort.readers.tables.labels import Interval, describe_interval


def assemble(blocks: Sequence[Block], last_age_open: bool | None) -> Mortality:
    """Populations come in order of appearance, sexes as in `SEXES`, and empty years are left out."""
    ages, widths = _common_ages(blocks, last_age_open)
    blocks = _moving_periods_as_years(blocks)
    start_of = _period_starts(blocks)
    years = np.unique(list(start_of.values()))
    populations = {name: i for i, name in enumerate(dict.fromkeys(p for b in blocks for p in b.populations))}
    sexes = [sex for sex in SEXES if any(sex in block.sexes for block in blocks)]
    shape = (len(populations), len(sexes), len(years))
    sources = listing(dict.fromkeys(block.source for block in blocks), 2)
    limits.check_grid(sources, (*shape, len(ages)), sum(int(b.listed.sum()) for b in blocks) * len(ages))
    _check_years(sources, years)
    measures = _common_measures(blocks)
    cells: dict[str, Any] = {name: np.full((*shape, len(ages)), np.nan) for name in measures}
    if any("ax" in block.cells for block in blocks):
        cells["ax"] = np.full((*shape, len(ages)), np.nan)
    owner, spans = np.full(shape, -1), np.zeros(shape[::2], int)
    for number, block in enumerate(blocks):
        own = np.nonzero(block.listed)
        p = np.array([populations[name] for name in block.populations])[own[0]]
        s = np.array([sexes.index(sex) for sex in block.sexes])[own[1]]
        y = np.searchsorted(years, [start_of[year] for year in block.years])[own[2]]
        repeated = np.ones(len(p), bool)
        repeated[np.unique(np.ravel_multi_index((p, s, y), shape), return_index=True)[1]] = False
        if (taken := repeated | (owner[p, s, y] >= 0)).any():
            i = int(np.argmax(taken))
            other = block if repeated[i] else blocks[owner[p[i], s[i], y[i]]]
            raise InputError(
                f"{' and '.join(dict.fromkeys([other.source, block.source]))}: {list(populations)[p[i]]}, "
                f"{sexes[s[i]]}, has two sets of rows for the period from {years[y[i]]}. Keep one."
            )
        owner[p, s, y] = number
        spans[p, y] = np.array([width for _, width in block.years])[own[2]]
        for name in measures:
            cells[name][p, s, y] = (block.cells[name] if name in block.cells else _rates(block.cells))[own]
        if "ax" in block.cells:  # An open group's, which is 1 / m, may be longer than a width assumed here.
            cells["ax"][p, s, y] = np.where(block.cells["ax"][own] <= widths, block.cells["ax"][own], np.nan)
    cells["rates"] = _rates(cells)
    known = ~np.isnan(cells["rates"]).all(axis=(1, 3))
    _report_empty(blocks, list(populations), years, (spans > 0) & ~known, known)
    for array in cells.values():
        array.flags.writeable = False  # Spares Mortality its defensive copy.
    axes: dict[str, Any] = {"populations": tuple(populations), "sexes": sexes, "years": years, "ages": ages}
    first = blocks[0]
    data = Mortality(**axes, **cells, widths=widths, period=first.period, spans=spans, cohort=first.cohort)
    if last_age_open is None and not any(block.ages[-1].width for block in blocks):
        _note_unlikely_open_age(sources, data)
    return data.select()


def _note_unlikely_open_age(sources: str, data: Mortality) -> None:
    """An open group's rate stands well above that of the single age before it, except at the highest ages."""
    if data.ages[-1] > 90 or data.widths[-2:].tolist() != [1, np.inf]:
        return
    pairs = data.rates[..., -2:].reshape(-1, 2)
    if (known := (pairs > 0).all(axis=1)).any():
        before, last = pairs[known].T
        if np.median(last / before) < 1.3 and (left := 1 / np.median(last)) > 5:
            note(
                f"{sources}: the last rate looks like that of age {data.ages[-1]} alone. As an open group's "
                f"it leaves {left:.0f} years to live, and life expectancy is then too high. If the table "
                "just stops there, give last_age_open=False."
            )


def _rates(cells: dict[str, Cells]) -> Cells:
    return cells["rates"] if "rates" in cells else death_rates(cells["deaths"], cells["exposures"])


def _common_measures(blocks: Sequence[Block]) -> list[str]:
    uncounted = [block for block in blocks if "deaths" not in block.cells]
    if not uncounted:
        return ["deaths", "exposures"]
    if len(uncounted) < len(blocks):
        names = dict.fromkeys(name for block in uncounted for name in block.populations)
        note(f"With no deaths and exposures for {listing(names)}, only rates are kept for all populations.")
    return ["rates"]


def _common_ages(
    blocks: Sequence[Block], last_age_open: bool | None
) -> tuple[Int[np.ndarray, " age"], Float[np.ndarray, " age"]]:
    first = max(blocks, key=lambda block: block.ages[-1].width)
    *younger, last = first.ages
    for block in blocks:
        if block.ages not in (first.ages, [*younger, Interval(last.start, 0)]):
            raise InputError(
                f"{first.source} has {describe_ages(first)}, but {block.source} has {describe_ages(block)}. "
                "Read them separately, or give them the same age groups."
            )
    ages, widths = (
        np.array([age.start for age in first.ages]),
        np.array([age.width for age in first.ages], float),
    )
    if last.width:
        if last_age_open not in (None, np.isinf(last.width)):
            raise InputError(
                f"{first.source} gives its last age as {describe_interval(last)}, against "
                f"last_age_open={last_age_open}. Leave that option out."
            )
    elif last_age_open is None:
        widths[-1] = unmarked_last_width(ages)
        if np.isinf(widths[-1]):
            note(
                f"{first.source}: the last age is read as {last.start} and over. Write {last.start}+ or give "
                "last_age_open=True to confirm, or last_age_open=False if it is not."
            )
    else:
        widths[-1] = np.inf if last_age_open else younger[-1].width if younger else 1
    return ages, widths


def _check_years(sources: str, years: Int[np.ndarray, " year"]) -> None:
    if years[-1] - years[0] > limits.MOST_YEARS:
        raise InputError(
            f"{sources}: the years are {runs(years)}, further apart than the limit of {limits.MOST_YEARS:,}. "
            "Correct any that is mistyped."
        )
    if np.diff(years).max(initial=0) > 100 or (years[0] < 100 and np.diff(years).max(initial=0) > 10):
        note(f"{sources}: the years are {runs(years)}. Check that each is right, and written in full.")


def _moving_periods_as_years(blocks: Sequence[Block]) -> Sequence[Block]:
    """Periods such as 2017-2019 and 2018-2020, one starting every year, are a yearly series."""
    intervals = sorted({year for block in blocks for year in block.years})
    lengths = {width for _, width in intervals}
    if len(lengths) > 1 or lengths == {1} or 1 not in np.diff([start for start, _ in intervals]):
        return blocks
    note(
        f"The periods overlap, so each is labelled by its first year and treated as one year: "
        f"{describe_interval(intervals[-1])} is {intervals[-1].start}."
    )
    return [replace(b, years=[Interval(start, 1) for start, _ in b.years], period=1) for b in blocks]


def _period_starts(blocks: Sequence[Block]) -> dict[Interval, int]:
    """The year that labels each interval: the earliest start among those in the same whole period.

    So one population's 1921-1924 lies beside another's 1920-1924.
    """
    first = blocks[0]
    for block in blocks:
        if (block.period, block.cohort) != (first.period, first.cohort):
            kinds = [f"{b.period}-year {'cohorts' if b.cohort else 'periods'}" for b in (first, block)]
            raise InputError(
                f"{first.source} has {kinds[0]}, but {block.source} has {kinds[1]}. Read them separately."
            )
    sources = {year: block.source for block in blocks for year in block.years}
    intervals, period = sorted(sources), first.period
    whole = [start for start, width in intervals if width == period]
    for origin in whole[:1] or [0, intervals[-1].start]:
        astride = [year for year in intervals if (year.start - origin) % period + year.width > period]
        if not astride:
            earliest: dict[int, int] = {}
            return {i: earliest.setdefault((i.start - origin) // period, i.start) for i in intervals}
    raise InputError(
        f"{sources[astride[0]]}: the period {describe_interval(astride[0])} is out of step with the "
        f"{period}-year period from {origin}. Keep periods of one length that do not overlap."
    )


def _report_empty(
    blocks: Sequence[Block],
    populations: list[str],
    years: Int[np.ndarray, " year"],
    empty: Bool[np.ndarray, "population year"],
    known: Bool[np.ndarray, "population year"],
) -> None:
    if not known.any():
        raise InputError(f"{listing(block.source for block in blocks)}: every value is missing.")
    if empty.any():
        period = blocks[0].period
        gaps = [f"{populations[p]} ({runs(years[empty[p]], period)})" for p in np.flatnonzero(empty.any(1))]
        note(f"Years with no figures are left out: {listing(gaps)}.")
