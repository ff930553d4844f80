"""Reading the labels of a table's rows, and leaving out the rows that are no cells: totals and the like."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxmort.messages import InputError, listing, note
from jaxmort.readers.request import Request
from jaxmort.readers.tables import labels
from jaxmort.readers.tables.headings import AXES, plain
from jaxmort.readers.tables.labels import Interval
from jaxmort.readers.tables.layout import position
from jaxmort.readers.tables.open_ages import AFTER_THE_LAST
from jaxmort.readers.tables.raw_table import Table

_TOTAL = re.compile(r"((grand|sub)?totals?|sum|all)(all)?(ages|years)?")
_UNKNOWN = re.compile(r"(age)?(unk|unknown|notstated|ns|unspecified)(age)?")


def asked_for(table: Table, request: Request) -> Table:
    """The rows that the option `rows` picks."""
    for name, value in request.rows.items():
        cells = table.distinct(column := position(table, name, "rows"))
        if not any(keep := [_code(cell) == _code(value) for cell in cells]):
            raise InputError(f"{table.source} has no row with {name} {value!r}. It has {listing(cells, 20)}.")
        table = table.where(table.marked(column, keep))
    return table


def without_totals(table: Table, roles: dict[str, int], request: Request) -> Table:
    """Without totals over ages or years, rows of unknown age or sex, and repeats of the header."""
    marks = {kind: np.zeros(len(table.positions), bool) for kind in ("total", "unknown", "blank", "header")}
    for axis in roles.keys() & AXES:
        kinds = [_kind(cell, axis, table.names[roles[axis]]) for cell in table.distinct(roles[axis])]
        for kind in marks.keys() & kinds:
            marks[kind] |= table.marked(roles[axis], [own == kind for own in kinds])
    if marks["blank"].any():  # As in "Total,,,,1234".
        blank = table.where(marks["blank"])
        for column in (i for i in range(len(table.names)) if i == 0 or i != roles.get("sex")):
            totals = [bool(_TOTAL.fullmatch(plain(cell))) for cell in blank.distinct(column)]
            marks["total"][marks["blank"]] |= blank.marked(column, totals)
    _note_left_out(table, marks["total"], "totals")
    _note_left_out(table, marks["unknown"], "unknown age or sex")
    if (left_out := marks["total"] | marks["unknown"] | marks["header"]).all():
        raise InputError(f"{table.source} has only totals. Give a table by age and year.")
    table = table.where(~left_out)
    if "age" in roles:
        _note_left_out(table, subtotals := _subtotals(table, roles["age"], request), "sums of narrower ages")
        table = table.where(~subtotals)
    return table


def sex_parser(request: Request) -> Callable[[str], str]:
    """`parse_sex`, after the codes that were given."""
    codes = {_code(code): sex for sex, code in request.sex_codes.items()}

    def parse(text: str) -> str:
        try:
            return codes.get(_code(text)) or labels.parse_sex(text)
        except ValueError as error:
            example = "male=1,female=2" if text[:1].isdigit() else "female=WORD,male=WORD"
            option = f' Or say which is which, as in sex_codes="{example}".' if text else ""
            raise ValueError(f"{error}{option}") from None

    return parse


def age_parser(request: Request) -> Callable[[str], Interval]:
    """`parse_age`, with Eurostat's open class and, on request, groups that have become dates."""

    def parse(text: str) -> Interval:
        if plain(text) in ("yopen", "openendedageclass"):
            return AFTER_THE_LAST
        try:
            return labels.parse_age(text)
        except ValueError:
            if (group := labels.age_behind_date(text)) is None:
                raise
        if request.age_dates:
            return group
        raise ValueError(
            f"A spreadsheet seems to have turned {group.start}-{group.start + group.width - 1} into a date. "
            "Give age_dates=True to turn such dates back."
        )

    return parse


def _code(text: str) -> str:
    return labels.folded(text).removesuffix(".0")


def _kind(cell: str, axis: str, name: str) -> str:
    word = plain(cell)
    if cell == name:
        return "header"
    if _UNKNOWN.fullmatch(word) and axis != "year":
        return "unknown"
    if axis != "sex" and (not cell or _TOTAL.fullmatch(word)):
        return "total" if cell else "blank"
    return "label"


def _note_left_out(table: Table, marked: Bool[np.ndarray, " row"], what: str) -> None:
    if marked.any():
        note(f"{table.place(int(np.argmax(marked)))}: rows of {what} are left out, {marked.sum():,} in all.")


def _subtotals(table: Table, column: int, request: Request) -> Bool[np.ndarray, " row"]:
    """Groups such as 0-14 in a table in which every schedule has 0, 1-4, 5-9 and 10-14 too."""
    codes, ages = table.coded(column, age_parser(request))
    counts = np.bincount(codes)
    narrowest: dict[int, float] = {}
    for (start, width), count in zip(ages, counts, strict=True):
        if request.age_gaps or count == counts.max():
            narrowest[start] = min(narrowest.get(start, np.inf), width or 1)

    def is_sum(start: int, width: float) -> bool:
        reached: Any = start
        while reached < start + width and narrowest.get(reached, np.inf) < width:
            reached += narrowest[reached]
        return 1 < width < np.inf and reached == start + width

    return np.array([is_sum(*age) for age in ages])[codes]
