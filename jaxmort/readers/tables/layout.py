"""Telling a table's columns apart: those that label its rows, and those that hold its numbers.

A long table has a column of numbers for each measure. A wide one has one for each sex, year or age too.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmort.messages import InputError, listing, note
from jaxmort.readers.request import Request
from jaxmort.readers.tables import headings, labels, number_columns
from jaxmort.readers.tables.headings import Heading, plain
from jaxmort.readers.tables.raw_table import Table

EXPECTED = "population, sex, year, age, and either deaths and exposure, rate or q"


@dataclass(frozen=True)
class Layout:
    """Each role's column, and each column of numbers with its meaning."""

    roles: dict[str, int]
    numbers: dict[int, Heading]
    cohort: bool

    def across(self, axis: str) -> bool:
        """Whether the columns' names give this axis."""
        return getattr(next(iter(self.numbers.values())), axis) is not None


def is_header(cells: Sequence[str], request: Request) -> bool:
    """Whether a line could hold the column names: an age or year, and something to go with it."""
    given = {plain(name): role for role, name in request.columns.items()}
    names = [given.get(plain(cell), cell) for cell in cells]
    roles = headings.label_columns(names).keys()
    if "age" in roles:
        return len(roles) > 1 or any(map(headings.of_column, names))
    if not roles.isdisjoint({"year", "period"}):
        return len(number_columns.ages_across(names)) > 1 or any(
            h and h.measure for h in map(headings.of_column, names)
        )
    return _is_matrix(names)


def arrange(table: Table, request: Request) -> tuple[Table, Layout]:
    """The table under its full column names, and its layout."""
    table = _without_workings(table)
    chosen = {role: position(table, name, "columns") for role, name in request.columns.items()}
    roles = _roles(table, chosen, request)
    if "age" in roles and _has_second_header(table, roles["age"]):
        lower = [cell or name for cell, name in zip(table.row(0), table.names, strict=True)]
        table = replace(table, names=lower, above=(*table.above, table.names))
        table = table.where(np.arange(len(table.positions)) > 0)
    elif "age" in roles and _has_units(table, roles["age"]):
        note(f"{table.place(0)} is left out as a row of units.")
        table = table.where(np.arange(len(table.positions)) > 0)
    if clash := sorted(request.labels.keys() & roles.keys()):
        raise InputError(f"{table.source} has a column for {clash[0]}, so leave that out of labels=.")
    cohort = "year" not in roles and "period" not in roles and "cohort" in roles
    if "year" not in roles and (stand_in := "cohort" if cohort else "period") in roles:
        roles["year"] = roles.pop(stand_in)
    numbers = number_columns.find(table, roles, chosen, request)
    if "age" not in roles and not any(heading.age for heading in numbers.values()):
        raise lacking(table, "age")
    if not numbers:
        raise lacking(table, "deaths", "exposure")
    for name in (table.names[i] for i, heading in numbers.items() if heading.measure == "exposure"):
        _check_exposure(table, name, request)
    return table, Layout(roles, numbers, cohort)


def _check_exposure(table: Table, name: str, request: Request) -> None:
    if "initial" in plain(name) and request.exposure != "initial":
        raise InputError(
            f"{table.source} has {name!r} where central exposure, in person-years, is needed. "
            'Give exposure="initial" to take half the deaths off it.'
        )
    if "central" in plain(name) and request.exposure == "initial":
        raise InputError(f'{table.source} has {name!r}, which is read. Leave out exposure="initial".')


def position(table: Table, name: str, option: str) -> int:
    """The column that an option names."""
    for spelling in (str.strip, plain):
        if spelling(name) in (names := [spelling(own) for own in table.names]):
            return names.index(spelling(name))
    raise InputError(
        f"{table.source} has no column {name!r}, which {option}= names. It has {listing(table.names, 30)}."
    )


def lacking(table: Table, *roles: str) -> InputError:
    """The error for a table in which some role has no column."""
    single = ' If it is all for one year, give labels="year=YEAR".' if roles == ("year",) else ""
    return InputError(
        f"{table.source} has no column for {' or '.join(roles)}. Its columns are {listing(table.names, 15)}. "
        f'Name them {EXPECTED}, or give columns="{",".join(f"{role}=NAME" for role in roles)}".{single}'
    )


def _without_workings(table: Table) -> Table:
    """Less any untitled side table with other ages, beyond a column with no name."""
    names = [plain(name) for name in table.names]
    first, *others = headings.label_columns(table.names).get("age", [0])
    for column in (i for i in others if names[i] == names[first] and _differ(table, i, first)):
        start = max((i for i in range(first, column) if not names[i]), default=None)
        if start is not None and table.above and not any(cell for row in table.above for cell in row[start:]):
            left_out = listing(filter(None, table.names[start:]))
            note(f"{table.source}: the untitled columns beside the table are left out: {left_out}.")
            return replace(table, names=table.names[:start], columns=table.columns[:start])
    return table


def _roles(table: Table, chosen: dict[str, int], request: Request) -> dict[str, int]:
    found = headings.label_columns(table.names)
    roles = {role: i for role, i in chosen.items() if role in headings.LABELS}
    for role in sorted(found.keys() - roles.keys(), key=lambda role: role == "population"):
        free = [i for i in found[role] if i not in chosen.values()]
        if role == "population":
            free = [i for i in free if not _is_headcount(table, i, roles.get("age"), request, len(free) > 1)]
        if free:
            roles[role] = first = free[0]
        for i in free[1:]:
            # Tables side by side repeat their labels.
            if plain(table.names[i]) == plain(table.names[first]) and _differ(table, i, first):
                raise number_columns.named_twice(table, first)
    if "age" not in roles and _is_matrix(table.names):
        note(f"{table.source}: the first column has no name, and is read as the age.")
        roles["age"] = 0
    return roles


def _differ(table: Table, *columns: int) -> bool:
    one, other = (table.coded(column, str) for column in columns)
    return one.labels != other.labels or not np.array_equal(one.codes, other.codes)


def _is_headcount(table: Table, column: int, age: int | None, request: Request, has_rival: bool) -> bool:
    """A column named population may hold names, codes or counts. Only counts change from age to age."""
    if plain(table.names[column]) != "population":
        return False
    cells = pc.unique(table.columns[column]).cast(pa.string())
    if 2 * (pc.sum(pc.match_substring_regex(cells, r"^[\s\pZ\d.,'’eE+]*\d\s*$")).as_py() or 0) <= len(cells):
        return False
    if has_rival and plain(table.names[column]) not in map(plain, table.names[column + 1 :]):
        return True
    if request.counted and not any(
        h and h.measure == "exposure" for h in map(headings.of_column, table.names)
    ):
        return True
    return age is not None and len(cells) > 1.5 * len(table.positions) / len(pc.unique(table.columns[age]))


def _has_second_header(table: Table, age: int) -> bool:
    first = table.row(0)
    return (
        first[age] in ("", table.names[age])
        and first != table.names
        and (
            all(headings.of_column(cell) or not cell[:1].isdigit() for cell in first)
            and any(map(headings.of_column, first))
            and not any(labels.sex_of(cell) == "total" for cell in first[: age + 1])
        )
    )


def _has_units(table: Table, age: int) -> bool:
    """Units that change the scale, such as thousands, are not to be passed over."""
    first = table.row(0)
    scaled = re.search(r"\d|%|‰|per|thous|mill|total", " ".join(first), re.IGNORECASE)
    return len(table.positions) > 1 and plain(first[age]) in ("", "year", "years") and not scaled


def _is_matrix(names: Sequence[str]) -> bool:
    """Ages down an unnamed first column and years across, as R and pandas write a matrix."""
    years = (heading and heading.year for heading in map(headings.of_column, names[1:]))
    return len(names) > 2 and plain(names[0]) in ("", "unnamed0") and all(years)
