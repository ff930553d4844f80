"""From a long or wide table to blocks: each number gets its measure, population, sex, year and age."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxmort.data import eurostat, headings, labels, measures, rows
from jaxmort.data.block import Block, constant, note_lone_counts, to_block
from jaxmort.data.headings import Heading
from jaxmort.data.labels import Interval
from jaxmort.data.layout import AXES, Layout, arrange, lacking
from jaxmort.data.numbers import read_numbers, with_marks
from jaxmort.data.pairing import person_years
from jaxmort.data.request import Request
from jaxmort.data.table import Coded, Table
from jaxmort.messages import InputError, listing, note


class Names(NamedTuple):
    """A table's file name, and its population if no column gives one: alone, and with a partner table."""

    stem: str
    own: str
    shared: str


def read_blocks(table: Table, names: Names, request: Request) -> list[Block]:
    """The blocks of the wanted populations. Deaths and exposures may come apart, for `pairing`."""
    counted = request.exposure
    if (unpacked := eurostat.unpacked(table)) is not None:
        # Eurostat leaves out the rows that it has no figure for, and counts its populations on 1 January.
        table, request, counted = (
            unpacked,
            replace(request, gaps=request.gaps or "missing"),
            counted or "january",
        )
    table, layout = arrange(rows.asked_for(table, request), request)
    if "population" in layout.roles:
        codes, found = table.coded(layout.roles["population"], str)
        header = table.names[layout.roles["population"]]
        keep = np.array([n in ("", header) or request.wants(labels.parse_name(n)) for n in found])
        if not any(kept and name not in ("", header) for kept, name in zip(keep, found, strict=True)) and (
            request.populations
        ):
            return []
        table = table.where(keep[codes])
        _note_twins(table, [name for name, kept in zip(found, keep, strict=True) if kept])
    table = rows.without_totals(table, layout.roles, request)
    blocks = []
    for part, own in _by_measure(table, layout, names.stem, request):
        first, *others = {heading.measure for heading in own.numbers.values()}
        lone = first in measures.COUNTS and not others
        name = request.labels.get("population", names.shared if lone and part is table else names.own)
        if "population" not in layout.roles and not request.wants(name):
            continue
        block = _block(part, own, name, names.stem, request)
        if "headcount" in block.cells:
            blocks.append(person_years(block, counted))
            block = replace(block, cells={"deaths": block.cells["deaths"]} if "deaths" in block.cells else {})
        elif block.cells.keys() == {"deaths", "exposures"}:
            note_lone_counts(block)
        if block.cells:
            blocks.append(measures.rates_from_probabilities(block) if "q" in block.cells else block)
    return blocks


def _note_twins(table: Table, names: list[str]) -> None:
    first: dict[str, str] = {}
    for name in dict.fromkeys(map(labels.parse_name, filter(None, names))):
        if (twin := first.setdefault(headings.plain(name) or name, name)) != name:
            note(
                f"{table.source}: {twin!r} and {name!r} are read as two populations. If one, spell it alike."
            )
            return


def _said(table: Table, stem: str, what: str) -> tuple[Any, str]:
    """What the sheet's name, or else the title, or else the file's name says; and which said it."""
    title = " ".join(cell for row in table.above for cell in row)
    for text, place in ((table.sheet or "", "sheet's name"), (title, "title"), (stem, "file's name")):
        value = getattr(headings.of_title(text), what)
        if value is None and what == "sex" and place != "title":
            letters = set(re.findall(r"(?<![^\W_])[fm](?![^\W_])", text.lower()))
            value = labels.sex_of(letters.pop()) if len(letters) == 1 else None
        if value is not None:
            return value, place
    return None, ""


def _by_measure(table: Table, layout: Layout, stem: str, request: Request) -> list[tuple[Table, Layout]]:
    """The table, or its rows for each measure, with only the columns of numbers that are to be read."""

    def only(chosen: list[str], unnamed: Heading) -> Layout:
        numbers = {i: heading.filled(unnamed) for i, heading in layout.numbers.items()}
        if unnamed.measure:
            numbers = {i: heading for i, heading in numbers.items() if layout.numbers[i].measure is None}
        return replace(layout, numbers={i: h for i, h in numbers.items() if h.measure in chosen})

    offered = {heading.measure for heading in layout.numbers.values()}
    chosen = measures.choose(offered, request)
    if request.measure in ("rate", "q") and offered.isdisjoint({request.measure, None}):
        raise lacking(table, request.measure)
    for i, heading in layout.numbers.items():
        if chosen == ["rate"] and heading.measure == "rate" and "mortality" in table.names[i].lower():
            name = table.names[i]
            note(f'{table.source}: {name} is read as m. If it is q, give columns="q={name}".')
            break
    # A lone count, such as a population, may only be a remark on numbers that are named elsewhere.
    if chosen and not (None in offered and len(chosen) == 1 and chosen[0] in measures.COUNTS):
        return [(table, only(chosen, Heading()))]
    if None not in offered:
        raise lacking(table, "deaths", "exposure")
    if "measure" in layout.roles:
        codes, cells = table.coded(layout.roles["measure"], str)
        kinds = [headings.of_column(cell) or Heading() for cell in cells]
        chosen = measures.choose({kind.measure for kind in kinds}, request)
        chosen = (
            [name for name in chosen if name != "rate"] if {"deaths", "exposure"} <= {*chosen} else chosen
        )
        if chosen := ["rate"] if "rate" in chosen else chosen:
            if others := [
                cell for cell, kind in zip(cells, kinds, strict=True) if kind.measure not in chosen
            ]:
                note(f"{table.source}: the rows of {listing(others)} are left out.")
            return [
                (table.where(codes == i), only(chosen, k)) for i, k in enumerate(kinds) if k.measure in chosen
            ]
    measure, place = _said(table, stem, "measure")
    if measure is None or request.measure in ("rate", "q"):
        measure = request.measure
    elif measure == "rate":
        note(f'{table.source} is read as central death rates, from its {place}. For q, give measure="q".')
    if measure is None:
        raise InputError(
            f'{table.source} does not say what its numbers are. Give measure="rate" or measure="q"; or for '
            "counts, put deaths, exposures or population in the name of each file or sheet."
        )
    return [(table, only([measure], Heading(measure)))]


def _block(table: Table, layout: Layout, name: str, stem: str, request: Request) -> Block:
    roles = layout.roles

    def column(role: str, parse: Callable[[str], Any]) -> Coded[Any]:
        return table.coded(roles[role], parse)

    keys = list(dict.fromkeys((h.sex, h.year, h.age) for h in layout.numbers.values()))
    parsers: dict[str, Callable[[str], Any]] = {
        "sex": rows.sex_parser(request),
        "year": labels.parse_year,
        "age": rows.age_parser(request),
    }
    axes: dict[str, Coded[Any]] = {}
    for axis, across in zip(AXES, zip(*keys, strict=True), strict=True):
        if axis in roles:
            axes[axis] = column(axis, parsers[axis])
        elif layout.across(axis):
            distinct = {label: i for i, label in enumerate(dict.fromkeys(across))}
            axes[axis] = Coded(np.array([distinct[label] for label in across])[:, None], list(distinct))
        else:
            axes[axis] = constant(_throughout(table, axis, parsers[axis], stem, request))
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


def _throughout(table: Table, axis: str, parse: Callable[[str], Any], stem: str, request: Request) -> Any:
    """The sex or year of a table that has no column for it."""
    if axis in request.labels:
        try:
            return parse(request.labels[axis])
        except ValueError as error:
            raise InputError(f"labels= gives the {axis} as {request.labels[axis]!r}. {error}") from None
    label, place = _said(table, stem, axis)
    if label is None and axis == "year":
        raise lacking(table, "year")
    if label is None:
        note(
            f"{table.source} has no sex column, so it is read as both sexes together. "
            'Or give labels="sex=male".'
        )
    elif place != "sheet's name":
        note(
            f"{table.source} has no {axis} column, so its {place} gives the {axis}: "
            f"{getattr(label, 'start', label)}."
        )
    return label or "total"


def _values(
    table: Table, layout: Layout, keys: list[Any], stem: str, request: Request
) -> dict[str, measures.Values]:
    """Each measure's numbers, with a row for each sex, year or age that the columns' names give."""
    columns = list(layout.numbers)
    marked = with_marks(table, columns, missing=request.missing, dash_is_zero=request.gaps == "zero")
    numbers = read_numbers(marked, columns, request.decimal, options=True)
    titled = None if request.per else _said(table, stem, "per")[0]
    values: dict[str, measures.Values] = {}
    place = {key: i for i, key in enumerate(keys)}
    for own, heading in zip(numbers, layout.numbers.values(), strict=True):
        measure = str(heading.measure)
        if measure not in values:
            values[measure] = np.full((len(keys), len(own)), np.nan)
        per = (request.per or heading.per or titled or 1) if measure in ("rate", "q") else 1
        values[measure][place[heading.sex, heading.year, heading.age]] = own / per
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
