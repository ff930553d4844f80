"""Which of a table's columns hold its numbers, and for which measure, sex, year or age."""

import re
from collections.abc import Sequence
from contextlib import suppress

from jaxmort.messages import InputError
from jaxmort.readers.request import Request
from jaxmort.readers.tables import headings, labels
from jaxmort.readers.tables.headings import AXES, Heading, plain
from jaxmort.readers.tables.raw_table import Table


def ages_across(names: Sequence[str]) -> dict[int, Heading]:
    """The columns that are named as ages."""
    found = {}
    for i, name in enumerate(names):
        with suppress(ValueError):
            found[i] = Heading(age=labels.parse_age(name.removeprefix("X")))
    return found


def find(table: Table, roles: dict[str, int], chosen: dict[str, int], request: Request) -> dict[int, Heading]:
    """Each column of numbers with its meaning. `chosen` has the columns that the caller gave a role."""
    names = [plain(name) for name in table.names]
    codes = {plain(code): Heading(sex=sex) for sex, code in request.sex_codes.items()}
    if "f" in names or "w" in names:
        codes.setdefault("m", Heading(sex="male"))
    found = {i: codes.get(names[i]) or headings.of_column(name) for i, name in enumerate(table.names)}
    if "age" not in roles:
        found |= ages_across(table.names)
    if not {"lx", "qx", "nqx", "tx"}.isdisjoint(names):
        # In a life table dx and ex are no counts, and beside N(x) the M(x) is a commutation function.
        for i, name in enumerate(names):
            if name == "dx" or (table.names[i].startswith("M") and name == "mx" and "nx" in names):
                found[i] = None
            elif name == "ex":
                found[i] = Heading("expectancy")
    found |= dict.fromkeys(_namesakes(table, found, "nx" in names))
    taken = {*roles.values(), *chosen.values()}
    numbers = {i: heading for i, heading in found.items() if heading and i not in taken}
    if named := {role: i for role, i in chosen.items() if role in headings.MEASURES}:
        kept = {
            "expectancy",
            "ax",
            *(() if named.keys() & {"rate", "q", "lx", "value"} else ("deaths", "exposure", "headcount")),
            *(("rate", "q", "lx") if named.keys() == {"ax"} else ()),
        }
        numbers = {i: h for i, h in numbers.items() if h.measure in kept - named.keys()}
        for role, i in named.items():
            numbers[i] = Heading(None if role == "value" else role, per=headings.of_title(table.names[i]).per)
    _check_years(table, numbers, taken)
    return _preferred(table, _on_the_same_axes(_under_banners(table, numbers), roles))


def _namesakes(table: Table, found: dict[int, Heading | None], commutation: bool) -> list[int]:
    """The columns that only look like lx or ax: Lx, an insurance's Ax, an annuity, Lee and Carter's level.

    lx is also passed over where another column gives the rates.
    """
    measures = {i: heading.measure for i, heading in found.items() if heading}
    needless = not {"rate", "q"}.isdisjoint(measures.values())
    first = table.row(0) if len(table.positions) else table.names
    return [
        i
        for i, measure in measures.items()
        if (measure in ("lx", "ax") and re.search(r"[LA][_(]?x", table.names[i]))
        or (measure == "lx" and needless)
        or (measure == "ax" and (commutation or str(first[i]).lstrip().startswith("-")))
    ]


def _check_years(table: Table, numbers: dict[int, Heading], taken: set[int]) -> None:
    """Among years, a column such as 20200 or 2020* is no remark to be passed over."""
    if any(heading.year for heading in numbers.values()):
        for i, name in enumerate(table.names):
            if i not in numbers and i not in taken and name.strip()[:3].isdigit():
                raise InputError(
                    f"{table.source} has a column named {name[:60]!r} among its years. "
                    "Name it as in 1950 or 1950-1954, or remove it."
                )


def _under_banners(table: Table, numbers: dict[int, Heading]) -> dict[int, Heading]:
    """Where names repeat, the rows above tell them apart, each cell reaching right up to the next."""
    for row in [row for row in table.above if any(row)][:-3:-1]:
        if len(set(numbers.values())) == len(numbers):
            break
        cells = {i: next(filter(None, row[i::-1]), "") for i in numbers}
        said = {i: headings.of_column(cells[i]) or headings.of_title(cells[i]) for i in numbers}
        if len(set(said.values())) > 1:
            numbers = {i: heading.filled(said[i]) for i, heading in numbers.items()}
    return numbers


def _on_the_same_axes(numbers: dict[int, Heading], roles: dict[str, int]) -> dict[int, Heading]:
    """Without the columns that sum others, such as a Total beside years."""
    lettered = [i for i, heading in numbers.items() if heading.sex and not heading.measure]
    if len(lettered) == 1 and any(heading.measure for heading in numbers.values()):
        numbers = {i: heading for i, heading in numbers.items() if i not in lettered}  # Such as w or t.
    if {heading.sex for heading in numbers.values()} == {None, "total"} or "sex" in roles:
        numbers = {
            i: h._replace(sex=None, rank=h.rank + 100) if h.sex == "total" else h for i, h in numbers.items()
        }
    for axis in AXES[::-1]:
        across = {i: heading for i, heading in numbers.items() if getattr(heading, axis) is not None}
        down = {i: heading for i, heading in numbers.items() if i not in across}
        numbers = down if axis in roles else across or down
    return numbers


def _preferred(table: Table, numbers: dict[int, Heading]) -> dict[int, Heading]:
    best: dict[tuple[object, ...], int] = {}
    for i in sorted(numbers, key=lambda i: numbers[i].rank):
        first = best.setdefault(numbers[i][:4], i)
        if first != i and numbers[first].rank == numbers[i].rank:
            raise named_twice(table, first)
    return {i: numbers[i] for i in sorted(best.values())}


def named_twice(table: Table, column: int) -> InputError:
    """The error for two columns with one meaning."""
    return InputError(f"{table.source} has two columns named {table.names[column]}. Remove one.")
