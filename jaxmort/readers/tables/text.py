"""Cutting text into a `Table`: delimited, or aligned in columns as HMD writes it."""

import csv
import io
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxmort.messages import InputError, note
from jaxmort.readers import limits
from jaxmort.readers.files import File
from jaxmort.readers.tables.labels import parse_age
from jaxmort.readers.tables.raw_table import Table


def split(line: str, delimiter: str) -> list[str]:
    """The trimmed cells of one line. A space as the delimiter stands for any run of blanks."""
    if delimiter == " ":
        return line.split()
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return [line]


def from_text(file: File, text: bytes, header: int, delimiter: str) -> Table:
    """The table whose column names are on line `header`, counted from 0. Its cells stay text.

    Blank rows and `#` comments are passed over; lines of prose below the table too, with a note.
    """
    lines_above = io.BytesIO(text)
    *_, heading = (lines_above.readline() for _ in range(header + 1))
    names = split(heading.rstrip(b"\n").replace(b"\0", b"").decode(), delimiter)
    if len(names) > limits.MOST_COLUMNS:
        raise InputError(f"{file} has {len(names):,} columns, above the limit of {limits.MOST_COLUMNS:,}.")
    start = lines_above.tell()
    body = memoryview(text)[start : _end_of_rows(file, text, start, delimiter)]
    if not body:
        raise InputError(f"{file} has column names but no rows. Get a complete copy.")
    if delimiter == " " and (aligned := _aligned_columns(bytes(body), len(names))):
        return Table(str(file), names, aligned, np.arange(len(aligned[0])) + header + 2, delimiter=delimiter)
    ragged: list[Any] = []

    def set_aside(row: Any) -> str:
        ragged.append(row)
        return "skip" if _is_filler(row.text, delimiter) else "error"

    keys = [str(i) for i in range(len(names))]
    try:
        parsed = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(_squeeze(bytes(body)) if delimiter == " " else body)),
            # One thread, because only then does Arrow know the number of a ragged row.
            pyarrow.csv.ReadOptions(column_names=keys, use_threads=False, block_size=1 << 24),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        if not ragged:
            raise InputError(f"{file} cannot be split into cells. Look for an unclosed quote.") from None
        row = ragged[-1]
        raise InputError(
            f"{file}, line {header + 1 + row.number}: {row.actual_columns} cells where the header has "
            f"{len(names)}, in {row.text[:80]!r}. Mend the line or, if the file is cut short, get it again."
        ) from None
    lines = np.arange(parsed.num_rows + len(ragged))
    lines = np.delete(lines, [row.number - 1 for row in ragged]) if ragged else lines
    parsed = parsed.combine_chunks()
    if any(column.num_chunks > 1 for column in parsed.columns):
        raise InputError(f"{file} has a column above the limit of 2 GB. Split the file by population.")
    columns = [column.chunk(0) for column in parsed.columns]
    return Table(str(file), names, columns, lines + header + 2, delimiter=delimiter).without_blank_rows()


def _aligned_columns(body: bytes, count: int) -> list[pa.Array] | None:
    """The fast path: lines of one length are a matrix of bytes, and its blank columns part the cells.

    None unless that gives `count` cells on every line.
    """
    width = body.find(b"\n") + 1
    if not width or (len(body) + 1) % width or not body.isascii() or b'"' in body or b"#" in body:
        return None
    chars = np.frombuffer(body + b"\n", np.uint8).reshape(-1, width)
    edges = np.flatnonzero(np.diff(chars.max(axis=0) > ord(" "), prepend=False))
    if len(edges) != 2 * count or (chars[:, -1] != ord("\n")).any():
        return None
    columns = []
    for start, stop in edges.reshape(-1, 2).tolist():
        cells = chars[:, start:stop].view(f"V{stop - start}").copy()
        offsets = np.arange(0, cells.nbytes + 1, stop - start, dtype=np.int32)
        padded = pa.StringArray.from_buffers(len(cells), pa.py_buffer(offsets), pa.py_buffer(cells))
        columns.append(pc.ascii_trim_whitespace(padded))
    return columns if all(pc.binary_length(column).to_numpy().all() for column in columns) else None


def _squeeze(body: bytes) -> bytes:
    """Leave one space between cells and none around them, so that Arrow's fast parser can split them."""
    body = body if body.isascii() else body.replace("\N{NO-BREAK SPACE}".encode(), b" ")
    chars = np.frombuffer(body.replace(b"\t", b" "), np.uint8)
    keep = chars != ord(" ")
    keep[1:] |= chars[:-1] > ord(" ")
    chars = chars[keep]
    trailing = (chars[:-1] == ord(" ")) & (chars[1:] == ord("\n"))
    return (chars[np.append(~trailing, True)] if trailing.any() else chars).tobytes().rstrip(b" ")


def _is_filler(line: str, delimiter: str) -> bool:
    return not line.strip(f' \t\x1a"{delimiter}') or line.lstrip().startswith("#")


def _end_of_rows(file: File, text: bytes, first: int, delimiter: str) -> int:
    """Where the rows that begin at `first` end, and any footnotes begin."""
    end, footnote = len(text), None
    while end > first:
        start = text.rfind(b"\n", 0, end) + 1
        line = text[start:end].decode()
        if not _is_filler(line, delimiter):
            if not is_prose(split(line, delimiter), delimiter):
                break
            footnote = line.strip()
        end = start - 1
    if footnote and end > first:
        note(f"{file}: the text below the table, from {footnote[:60]!r} on, is left out.")
    return end


def is_prose(cells: Sequence[str], delimiter: str | None = None) -> bool:
    """Whether the cells are a remark and no row: they begin as remarks do, or hold no number and no age."""
    if cells and re.match(r"(?i)(data )?(sources?|notes?|footnotes?)\s*\d*:|[*©†]", cells[0]):
        return True
    numeric = [
        re.fullmatch(r"[-+]?[\d.,][-+\d.,]*([eE][-+]?\d+)?", cell) is not None or _is_age(cell)
        for cell in cells
    ]
    # Split at spaces, prose may well have a number or two among its words.
    return not numeric[0] and 2 * sum(numeric) < len(cells) if delimiter == " " else not any(numeric)


def _is_age(cell: str) -> bool:
    try:
        return bool(parse_age(cell))
    except ValueError:
        return False
