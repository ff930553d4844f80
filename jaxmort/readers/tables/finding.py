"""Finding the tables in a file that is not in HMD's layout: delimited text, a workbook or Parquet."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import pyarrow as pa

from jaxmort.messages import InputError, listing
from jaxmort.readers import limits
from jaxmort.readers.files import WORKBOOKS, File
from jaxmort.readers.publishers import eurostat
from jaxmort.readers.request import Request
from jaxmort.readers.tables import headings, layout, workbook
from jaxmort.readers.tables.raw_table import Table, from_frame
from jaxmort.readers.tables.text import from_text, split

COLUMNS = headings.LABELS | headings.MEASURES
"""Each column's names, the preferred first, in lower case and without spaces or punctuation."""
DELIMITERS = (",", "\t", ";", "|", " ")


def tables(file: File, request: Request) -> list[Table]:
    """A file's tables: one for each sheet of a workbook, and none if no line can be the header."""
    if file.name.suffix.lower() in WORKBOOKS:
        return workbook.tables(file, request.sheet, lambda cells: _is_header(cells, request))
    if file.name.suffix.lower() == ".parquet":
        return [_from_parquet(file)]
    lines = file.head()
    if (found := _find_header(lines, request)) is None:
        return []
    header, delimiter = found
    above = tuple([line] if delimiter == " " else split(line, delimiter) for line in lines[:header])
    return [replace(from_text(file, file.text(), header, delimiter), above=above)]


def typed_table(file: File, is_header: Callable[[Sequence[str]], bool]) -> Table | None:
    """The one table of a Parquet file or a workbook; None for a text file."""
    if (suffix := file.name.suffix.lower()) not in WORKBOOKS:
        return _from_parquet(file) if suffix == ".parquet" else None
    found = workbook.tables(file, None, is_header)
    if not found:
        raise InputError(f"{file} has no sheet with the expected column names, and figures under them.")
    if len(found) > 1:
        raise InputError(f"{file} has several tables, in {listing(t.sheet for t in found)}. Keep one sheet.")
    return found[0]


def _from_parquet(file: File) -> Table:
    import pyarrow.parquet  # Slow to load, and seldom needed.

    try:
        parquet = pyarrow.parquet.ParquetFile(pa.BufferReader(file.content()))
        about = parquet.metadata
        limits.check_bytes(file, sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups)))
        if about.num_rows > limits.MOST_CELLS or about.num_rows * about.num_columns > 8 * limits.MOST_CELLS:
            raise InputError(
                f"{file} has {about.num_rows:,} rows of {about.num_columns:,} columns, above the limit of "
                f"{limits.MOST_CELLS:,} rows of 8. Split it by population."
            )
        frame = parquet.read().to_pandas()
    except (pa.ArrowException, OSError):
        raise InputError(f"{file} is not a whole Parquet file. Write or download it again.") from None
    return from_frame(frame, str(file))


def _find_header(lines: Sequence[str], request: Request) -> tuple[int, str] | None:
    """The first line of column names that has figures under it, since a title may use the same words."""
    doubtful = None
    for number, line in enumerate(lines):
        for delimiter in ("\t",) if any(map(eurostat.dimensions, line.split("\t"))) else DELIMITERS:
            cells = split(line, delimiter)
            if len(cells) < 2 or not _is_header(cells, request):
                continue
            below = [split(row, delimiter) for row in lines[number + 1 : number + 20] if row.strip(" \t,;")][
                :2
            ]
            if below and len(below[0]) == len(cells) and not _is_title(cells, below, request):
                return number, delimiter
            if delimiter != " " or {"by", "and", "of", "#"}.isdisjoint(map(str.lower, cells)):
                doubtful = (number, delimiter)
    return doubtful


def _is_title(cells: Sequence[str], below: Sequence[Sequence[str]], request: Request) -> bool:
    renamed = _is_header(below[0], request) and "age" in headings.label_columns(below[0])
    figures = any(re.match(r"[\d:.]", cell) for row in below for cell in row)
    return (renamed and list(cells) != list(below[0])) or not figures


def _is_header(cells: Sequence[str], request: Request) -> bool:
    names = [name.partition(":")[0] for cell in cells for name in eurostat.dimensions(cell) or [cell]]
    return layout.is_header(names, request) or layout.is_header(cells, request)
