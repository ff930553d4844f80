"""Reading tidy tables, with one row for each population, sex, year and age: CSV, TSV, Parquet, DataFrames."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from jaxtyping import Float

from jaxmort.data import labels
from jaxmort.data.block import Block, constant, note_lone_counts, to_block
from jaxmort.data.files import File
from jaxmort.data.labels import Interval
from jaxmort.data.numbers import read_numbers
from jaxmort.data.request import Request
from jaxmort.data.table import Coded, Table, from_frame
from jaxmort.data.text import from_text, split
from jaxmort.messages import InputError, listing, note

COLUMNS = {
    "population": ("population", "popname", "country", "region", "location"),
    "sex": ("sex", "gender"),
    "year": ("year",),
    "age": ("age",),
    "deaths": ("deaths",),
    "exposure": ("exposure", "exposures", "personyears"),
    "rate": ("rate", "rates", "mx", "deathrate"),
    "age_width": ("agewidth",),
    "period": ("period",),
    "span": ("span",),
    "cohort": ("cohort",),
}
"""Each column's names, the preferred first, in lower case and without spaces or punctuation."""
DELIMITERS = (",", "\t", ";", "|", " ")
EXPECTED = "population, sex, year, age, and either deaths and exposure or rate"


def load(file: File) -> Table | None:
    """A file's table, or None if it is text in which no line names a year and an age column."""
    if file.name.suffix.lower() == ".parquet":
        import pyarrow.parquet  # Slow to load, and seldom needed.

        try:
            frame = pyarrow.parquet.ParquetFile(pa.BufferReader(file.content())).read().to_pandas()
        except (pa.ArrowException, OSError):
            raise InputError(f"{file} is not a whole Parquet file. Write or download it again.") from None
        return from_frame(frame, str(file))
    for header, line in enumerate(file.head()):
        for delimiter in DELIMITERS:
            if _is_header(split(line, delimiter)):
                return from_text(file, file.text(), header, delimiter)
    return None


def _is_header(cells: Sequence[str]) -> bool:
    # Split at spaces, a title such as "Deaths by sex, age and year" would pass for the header.
    return {"year", "age"} <= _roles(cells).keys() and {"by", "and", "#"}.isdisjoint(map(str.lower, cells))


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _roles(names: Sequence[str]) -> dict[str, int]:
    plain = [_plain(name) for name in names]
    roles = {
        role: plain.index(found[0])
        for role, spellings in COLUMNS.items()
        if (found := [spelling for spelling in spellings if spelling in plain])
    }
    if "year" not in roles and "period" in roles:
        roles["year"] = roles.pop("period")
    return roles


def read_block(table: Table, name: str, request: Request) -> Block | None:
    """The rows of the wanted populations, if there are any. `name` serves where no column names them."""
    roles = _checked_roles(table)

    def column(role: str, parse: Callable[[str], Any]) -> Coded[Any]:
        return table.coded(roles[role], parse)

    population = column("population", labels.parse_name) if "population" in roles else constant(name)
    wanted = np.array([request.wants(label) for label in population.labels])
    if not wanted.any():
        return None
    if not wanted.all():
        table = table.where(wanted[population.codes])
        population = column("population", labels.parse_name)
    if "sex" not in roles:
        note(f"{table.source} has no sex column, so it is read as both sexes together.")
    year, age = column("year", labels.parse_year), column("age", labels.parse_age)
    period = _sole(table, "period", column("period", _parse_years)) if "period" in roles else None
    if covered := next((role for role in ("span", "period") if role in roles), None):
        year = _with_widths(year, column(covered, _parse_years))
    if "age_width" in roles:
        age = _with_widths(age, column("age_width", labels.parse_length))
    cohort = "cohort" in roles and _is_cohort(table, column("cohort", str.casefold))
    block = to_block(
        table,
        population=population,
        sex=column("sex", labels.parse_sex) if "sex" in roles else constant("total"),
        year=year,
        age=age,
        values=_values(table, roles, age, request),
        period=period,
        cohort=cohort or bool(request.cohort),
    )
    if "deaths" in block.cells:
        note_lone_counts(block)
    return block


def _checked_roles(table: Table) -> dict[str, int]:
    roles = _roles(table.names)
    plain = [_plain(name) for name in table.names]
    for position in roles.values():
        if plain.count(plain[position]) > 1:
            raise InputError(f"{table.source} has two columns named {table.names[position]}. Remove one.")
    lacking = [role for role in ("year", "age") if role not in roles]
    if "rate" not in roles:
        lacking += [role for role in ("deaths", "exposure") if role not in roles]
    if lacking and {"female", "male"} <= set(plain):
        raise InputError(
            f"{table.source} has a column for each sex, but no HMD title or file name that marks them as "
            f"deaths, exposures or death rates. Give such files, or a table with {EXPECTED}."
        )
    if lacking:
        raise InputError(
            f"{table.source} has no column for {' or '.join(lacking)}. Its columns are "
            f"{listing(table.names, 15)}. Name them {EXPECTED}."
        )
    return roles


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


def _values(
    table: Table, roles: dict[str, int], age: Coded[Interval], request: Request
) -> dict[str, Float[np.ndarray, " row"]]:
    """Deaths and exposures if they account for every rate that is given, and otherwise rates alone."""
    given = [role for role in ("deaths", "exposure", "rate") if role in roles]
    columns = dict(zip(given, read_numbers(table, [roles[r] for r in given], request.decimal), strict=True))
    missing = np.full(len(table.positions), np.nan)
    deaths, exposures, rates = (columns.get(role, missing) for role in ("deaths", "exposure", "rate"))
    counted = np.divide(deaths, exposures, out=missing.copy(), where=exposures > 0)
    uncounted = np.isnan(deaths + exposures) & ~np.isnan(rates)
    if (differ := np.abs(counted - rates) > 0.01 * counted + 5e-4).any():
        row = int(np.argmax(differ))
        note(
            f"{table.place(row)}: the rate is {rates[row]:g}, but deaths over exposure give "
            f"{counted[row]:g}. The counts are used wherever there are both."
        )
    if not uncounted.any():
        return {"deaths": deaths, "exposures": exposures}
    if not (np.isnan(deaths).all() and np.isnan(exposures).all()):
        place = table.place(int(np.argmax(uncounted)))
        note(f"{place} has a rate but not both deaths and exposure, so only rates are kept.")
    young = uncounted & (np.array([start for start, _ in age.labels]) < 90)[age.codes]
    if (high := young & (rates > 1)).sum() > 0.1 * young.sum():
        row = int(np.argmax(high))
        raise InputError(
            f"{table.place(row)}: the rate is {rates[row]:g}, and many others are above 1 too, as if per "
            "1,000 or per 100,000. Divide them, to give deaths per person-year."
        )
    return {"rates": np.where(np.isnan(counted), rates, counted)}
