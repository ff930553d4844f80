"""From a long or wide table to blocks: each number gets its measure, population, sex, year and age."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxmort.messages import InputError, note
from jaxmort.readers.pairing import person_years
from jaxmort.readers.publishers import eurostat
from jaxmort.readers.request import Request
from jaxmort.readers.tables import context, headings, labels, measures, row_labels
from jaxmort.readers.tables.block import Block, constant, to_block, with_lone_counts
from jaxmort.readers.tables.headings import AXES
from jaxmort.readers.tables.labels import Interval
from jaxmort.readers.tables.layout import Layout, arrange
from jaxmort.readers.tables.numbers import read_numbers, with_marks
from jaxmort.readers.tables.raw_table import Coded, Table


class Names(NamedTuple):
    """A table's file name, and its population if no column gives one: alone, and with a partner table."""

    stem: str
    own: str
    shared: str


def read_blocks(table: Table, names: Names, request: Request) -> list[Block]:
    """The blocks of the wanted populations. Deaths and exposures may come apart, for `pairing`."""
    counted = request.counted
    if (unpacked := eurostat.unpacked(table)) is not None:
        # Eurostat leaves out the rows that it has no figure for, and counts its populations on 1 January.
        table, request, counted = (
            unpacked,
            replace(request, age_gaps=request.age_gaps or "missing"),
            counted or "january",
        )
    table, layout = arrange(row_labels.asked_for(table, request), request)
    if "population" in layout.roles:
        column = layout.roles["population"]
        # Totals may have no name, and `rows` deals with those and with repeats of the header.
        cells, unnamed = table.distinct(column), ("", table.names[column])
        wanted = {
            cell: None for cell in cells if cell not in unnamed and request.wants(labels.parse_name(cell))
        }
        if request.populations and not wanted:
            return []
        table = table.where(table.marked(column, [cell in wanted or cell in unnamed for cell in cells]))
        note_twins(table, list(wanted))
    table = row_labels.without_totals(table, layout.roles, request)
    blocks = []
    for part, own in context.by_measure(table, layout, names.stem, request):
        first, *others = {heading.measure for heading in own.numbers.values()}
        lone = first in measures.COUNTS and not others
        name = request.labels.get("population", names.shared if lone and part is table else names.own)
        if "population" not in layout.roles and not request.wants(name):
            continue
        block = _block(part, own, name, names.stem, request)
        if "headcount" in block.cells:
            if "ax" in block.cells:
                note(f"{block.source}: ax is left out, since it is read only beside exposures or rates.")
            blocks.append(person_years(block, counted))
            block = replace(block, cells={"deaths": block.cells["deaths"]} if "deaths" in block.cells else {})
        elif block.cells.keys() >= {"deaths", "exposures"}:
            block = with_lone_counts(block, request)
        if block.cells:
            blocks.append(measures.settled(block))
    return blocks


def note_twins(table: Table, names: list[str]) -> None:
    """Point out two names of populations that differ only in case, spacing or punctuation."""
    first: dict[str, str] = {}
    for name in dict.fromkeys(map(labels.parse_name, names)):
        if (twin := first.setdefault(headings.plain(name) or name, name)) != name:
            note(
                f"{table.source}: {twin!r} and {name!r} are read as two populations. If one, spell it alike."
            )
            return


def _block(table: Table, layout: Layout, name: str, stem: str, request: Request) -> Block:
    roles = layout.roles

    def column(role: str, parse: Callable[[str], Any]) -> Coded[Any]:
        return table.coded(roles[role], parse)

    keys = list(dict.fromkeys((h.sex, h.year, h.age) for h in layout.numbers.values()))
    parsers: dict[str, Callable[[str], Any]] = {
        "sex": row_labels.sex_parser(request),
        "year": labels.parse_year,
        "age": row_labels.age_parser(request),
    }
    axes: dict[str, Coded[Any]] = {}
    for axis, across in zip(AXES, zip(*keys, strict=True), strict=True):
        if axis in roles:
            axes[axis] = column(axis, parsers[axis])
        elif layout.across(axis):
            distinct = {label: i for i, label in enumerate(dict.fromkeys(across))}
            axes[axis] = Coded(np.array([distinct[label] for label in across])[:, None], list(distinct))
        else:
            axes[axis] = constant(context.throughout(table, axis, parsers[axis], stem, request))
    period = _sole(table, "period", column("period", _parse_years)) if "period" in roles else None
    if covered := next((role for role in ("span", "period") if role in roles), None):
        axes["year"] = _with_widths(axes["year"], column(covered, _parse_years))
    if "age_width" in roles:
        axes["age"] = _with_widths(axes["age"], column("age_width", labels.parse_length))
    cohort = "cohort" in roles and _is_cohort(table, column("cohort", str.casefold))
    young = np.array([start < 90 for start, _ in axes["age"].labels])[axes["age"].codes]
    return to_block(
        table,
        population=column("population", labels.parse_name) if "population" in roles else constant(name),
        **axes,
        values=measures.cells_of(table, _values(table, layout, keys, stem, request), young, request),
        period=period,
        cohort=cohort or layout.cohort or bool(request.cohort),
        request=request,
    )


def _values(
    table: Table, layout: Layout, keys: list[Any], stem: str, request: Request
) -> dict[str, measures.Values]:
    """Each measure's numbers, with a row for each sex, year or age that the columns' names give."""
    columns = list(layout.numbers)
    marked = with_marks(table, columns, missing=request.missing, dash_is_zero=request.age_gaps == "zero")
    numbers = read_numbers(marked, columns, request.decimal, options=True)
    titled = None if request.per else context.said(table, stem, "per")[0]
    values: dict[str, measures.Values] = {}
    place = {key: i for i, key in enumerate(keys)}
    for own, heading in zip(numbers, layout.numbers.values(), strict=True):
        measure = str(heading.measure)
        own /= (request.per or heading.per or titled or 1) if measure in ("rate", "q") else 1
        if measure not in values:
            values[measure] = own[None] if len(keys) == 1 else np.full((len(keys), len(own)), np.nan)
        values[measure][place[heading.sex, heading.year, heading.age]] = own
    title = " ".join(cell for row in table.above for cell in row)
    if values.keys() & {*measures.COUNTS} and re.search(r"(?i)thousands|millions|['’(]000", title):
        note(f"{table.source}: the title speaks of thousands or millions, but counts are not scaled.")
    if titled and not values.keys().isdisjoint({"rate", "q"}):
        note(f"{table.source} is read as per {titled:,.0f}, as its title or name says. If not, give per=1.")
    return values


def _parse_years(text: str) -> int:
    if np.isinf(length := labels.parse_length(text)) or length > 1000:
        raise ValueError("Write the period's length in years, or rename this column.")
    return int(length)


def _sole(table: Table, role: str, column: Coded[Any]) -> Any:
    if len(column.labels) > 1:
        raise InputError(
            f"{table.place(int(np.argmax(column.codes > 0)))}: {role} changes from {column.labels[0]} to "
            f"{column.labels[1]}. Give it one value throughout, or split the table."
        )
    return column.labels[0]


def _is_cohort(table: Table, column: Coded[str]) -> bool:
    """A cohort column of anything but true and false, such as years of birth, is just another column."""
    return set(column.labels) <= {"true", "false"} and _sole(table, "cohort", column) == "true"


def _with_widths(starts: Coded[Interval], widths: Coded[float]) -> Coded[Interval]:
    """The widths of a column of their own, for the labels that do not state theirs."""
    count = len(widths.labels)
    pairs, codes = np.unique(starts.codes * count + widths.codes, return_inverse=True)
    both = [(starts.labels[pair // count], widths.labels[pair % count]) for pair in pairs]
    return Coded(codes, [Interval(label.start, label.width or width) for label, width in both])
