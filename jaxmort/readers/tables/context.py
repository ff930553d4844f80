"""What a table has no column for: taken from its sheet, its title, its file's name or the options."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jaxmort.messages import InputError, listing, note
from jaxmort.readers.request import Request
from jaxmort.readers.tables import headings, labels, measures
from jaxmort.readers.tables.headings import Heading
from jaxmort.readers.tables.layout import Layout, lacking
from jaxmort.readers.tables.raw_table import Table


def said(table: Table, stem: str, what: str) -> tuple[Any, str]:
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


def by_measure(table: Table, layout: Layout, stem: str, request: Request) -> list[tuple[Table, Layout]]:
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
        if chosen[:1] == ["rate"] and heading.measure == "rate" and "mortality" in table.names[i].lower():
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
        chosen = measures.choose({kind.measure for kind in kinds} - {"ax", "lx"}, request)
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
    measure, place = said(table, stem, "measure")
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


def throughout(table: Table, axis: str, parse: Callable[[str], Any], stem: str, request: Request) -> Any:
    """The sex or year of a table that has no column for it."""
    if axis in request.labels:
        try:
            return parse(request.labels[axis])
        except ValueError as error:
            raise InputError(f"labels= gives the {axis} as {request.labels[axis]!r}. {error}") from None
    label, place = said(table, stem, axis)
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
