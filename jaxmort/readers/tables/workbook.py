"""Cutting the sheets of an Excel workbook into tables."""

import io
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from jaxmort.messages import InputError, listing, note, unknown
from jaxmort.readers import limits
from jaxmort.readers.files import DAMAGE, File
from jaxmort.readers.tables.raw_table import Table
from jaxmort.readers.tables.text import is_prose

MOST_TITLE_ROWS = 100
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s(?:[^<>]*?\s)?r=["']([A-Za-z]+)(\d{1,18})["'][^<>]*(?<!/)>""")


def tables(file: File, sheet: str | None, is_header: Callable[[Sequence[str]], bool]) -> list[Table]:
    """The table of each sheet that has one, or of the sheet named."""
    import python_calamine  # Seldom needed.

    content = file.content()
    found, others = [], []
    try:
        _check_size(file, content)
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is not None and sheet not in book.sheet_names:
            raise InputError(f"{file}: {unknown('sheet', sheet, book.sheet_names)}")
        for about in book.sheets_metadata:
            visible = about.visible == python_calamine.SheetVisibleEnum.Visible
            worksheet = about.typ == python_calamine.SheetTypeEnum.WorkSheet
            if sheet in (None, about.name):
                table = None
                if worksheet and (visible or sheet):
                    table = _table(
                        f"{file}, sheet {about.name}", book.get_sheet_by_name(about.name), is_header
                    )
                found += [table] if table else []
                others += [] if table else [about.name]
    except InputError:
        raise
    except (python_calamine.CalamineError, *DAMAGE) as error:
        cause = "is a web page, perhaps a saved login page" if content.lstrip()[:1] == b"<" else ""
        raise InputError(
            f"{file} {cause or f'cannot be opened as a workbook ({error})'}. "
            "Get a fresh copy, saved as .xlsx "
            "with no password."
        ) from None
    if found and others:
        note(f"{file}: sheets that are hidden or have no such table are left out: {listing(others)}.")
    return found


def _check_size(file: File, content: bytes) -> None:
    """Calamine fills the rectangle around a sheet's cells, and aborts the process if memory runs out."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        limits.check_bytes(file, sum(info.file_size for info in archive.infolist()), len(content))
        for info in archive.infolist():
            rows, columns = _extent(archive.read(info))
            if rows * columns > limits.MOST_SHEET_CELLS:
                raise InputError(
                    f"{file} has a sheet of {rows:,} rows by {columns:,} columns, above the limit of "
                    f"{limits.MOST_SHEET_CELLS:,} cells. Delete any stray cell far from the table, "
                    "or save as CSV."
                )


def _extent(xml: bytes) -> tuple[int, int]:
    """The last row and column that hold something, or bounds where cells do not state their place."""
    rows = columns = 0
    for cell in _FILLED_CELL.finditer(xml):
        rows = max(rows, int(cell[2]))
        columns = max(columns, _column_number(cell[1]))
    if re.search(rb"<(?:\w+:)?c(?![^<>]*\sr=)[\s>]", xml):
        parts = re.split(rb"<(?:\w+:)?row\b", xml)
        stated = (re.match(rb"""[^<>]*?\sr=["'](\d{1,18})""", part) for part in parts)
        rows = max(rows, len(parts), *(int(match[1]) for match in stated if match))
        columns += max(len(re.findall(rb"<(?:\w+:)?c\b", part)) for part in parts)
    return rows, columns


@lru_cache(maxsize=1024)
def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters.upper()[:8]:
        number = 26 * number + letter - ord("A") + 1
    return number


def _table(source: str, sheet: Any, is_header: Callable[[Sequence[str]], bool]) -> Table | None:
    rows = sheet.to_python(skip_empty_area=False) if sheet.height else []
    top = [[_text(cell).strip() for cell in row] for row in rows[:MOST_TITLE_ROWS]]
    first_column = sheet.start[1] if rows else 0
    for header in (i for i, row in enumerate(top) if is_header(row[first_column:])):
        if any(_has_figures(row) for row in rows[header + 1 : header + 6]):
            break
    else:
        return None
    for (first, left), (last, _) in sheet.merged_cell_ranges or ():
        if first > header and left < len(rows[0]):  # A label that is written once for several rows.
            for row in rows[first + 1 : last + 1]:
                row[left] = rows[first][left]
    end = len(rows)
    while end > header + 2 and _is_footnote(rows[end - 1]):
        end -= 1
    if footnote := next((cell for row in rows[end:] for cell in row if cell != ""), None):
        note(f"{source}: the text below the table, from {str(footnote)[:60]!r} on, is left out.")
    columns = list(_columns(rows[header + 1 : end]))[first_column:]
    above = tuple(row[first_column:] for row in top[:header])
    positions = np.arange(header + 1, end) + 1
    table = Table(
        source, top[header][first_column:], columns, positions, "row", above=above, sheet=sheet.name
    )
    return table.without_blank_rows()


def _has_figures(row: Sequence[Any]) -> bool:
    cells = [_text(cell) for cell in row if cell != ""]
    return len(cells) > 1 and any(re.fullmatch(r"[-+\d\s.,:eE]+", cell) for cell in cells[1:])


def _is_footnote(row: Sequence[Any]) -> bool:
    """Nothing, or prose in one or two cells, of which the first may be its number."""
    cells = [_text(cell) for cell in row if cell != ""]
    return not cells or (len(cells) <= 2 and is_prose(cells[-1:]) and len(cells[-1]) > 4)


def _columns(rows: Sequence[Sequence[Any]]) -> Iterator[pa.Array]:
    for cells in zip(*rows, strict=True):
        if all(type(cell) in (int, float) or cell == "" for cell in cells):
            yield pa.array([None if cell == "" else float(cell) for cell in cells], pa.float64())
        else:
            yield pa.array([_text(cell) for cell in cells], pa.string())


def _text(cell: Any) -> str:
    """A number among text is written with no decimal mark, so that it reads the same under either."""
    if not isinstance(cell, float) or not np.isfinite(cell):
        return str(cell)
    if cell.is_integer():
        return str(int(cell))
    sign, digits, exponent = Decimal(repr(cell)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
