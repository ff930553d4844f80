"""Columns of raw cells that remember where each row came from, whatever the format."""

import csv
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from jaxtyping import Bool, Int

from jaxmort.data.files import File
from jaxmort.messages import InputError, note

Label = TypeVar("Label")


class Coded(NamedTuple, Generic[Label]):
    """A column of labels: row `i` has `labels[codes[i]]`. The labels are distinct."""

    codes: Int[np.ndarray, "..."]
    labels: list[Label]


@dataclass(frozen=True)
class Table:
    """Named columns, with each row's line in the file or, for a DataFrame or Parquet, its position."""

    source: str
    names: list[str]
    columns: list[pa.Array]
    positions: Int[np.ndarray, " row"]
    unit: str = "line"
    delimiter: str | None = None

    def place(self, row: int) -> str:
        """Where a row is, for a message."""
        return f"{self.source}, {self.unit} {self.positions[row]}"

    def where(self, keep: Bool[np.ndarray, " row"]) -> "Table":
        """The rows that are marked."""
        if keep.all():
            return self
        columns = [column.filter(keep) for column in self.columns]
        return replace(self, columns=columns, positions=self.positions[keep])

    def coded(self, column: int, parse: Callable[[str], Label]) -> Coded[Label]:
        """Parse each distinct cell once. `parse` refuses one by a ValueError with the cause and remedy."""
        encoded = pc.dictionary_encode(self.columns[column], null_encoding="encode")
        codes = encoded.indices.to_numpy()
        labels: dict[Label, int] = {}
        merged = []
        for code, cell in enumerate(encoded.dictionary.to_pylist()):
            text = "" if cell is None else str(cell).strip()
            try:
                merged.append(labels.setdefault(parse(text), len(labels)))
            except ValueError as error:
                found = f"is {text[:60]!r}" if text else "is empty"
                place = self.place(int(np.argmax(codes == code)))
                raise InputError(f"{place}: {self.names[column]} {found}. {error}") from None
        return Coded(np.array(merged).take(codes), list(labels))


def from_frame(frame: pd.DataFrame, source: str) -> Table:
    """A DataFrame's columns and the named levels of its index. Rows count from 0, as in `iloc`."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    named = [(name, frame.index.get_level_values(name)) for name in levels] + list(frame.items())
    columns = [_arrow(values) for _, values in named]
    table = Table(source, [str(name) for name, _ in named], columns, np.arange(len(frame)), unit="row")
    return _without_blank_rows(table)


def _arrow(values: Any) -> pa.Array:
    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        array = None
    if array is not None and pa.types.is_dictionary(array.type):
        array = array.cast(array.type.value_type)
    if array is None or not (pa.types.is_integer(array.type) or array.type in (pa.float64(), pa.float32())):
        array = pa.array(pd.Series(values).astype("string").fillna(""), pa.large_string()).cast(pa.string())
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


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
    heading, *below = text.split(b"\n", header + 1)[header:]
    names = split(heading.decode(), delimiter)
    body = _without_footnotes(file, b"".join(below), delimiter)
    if not body:
        raise InputError(f"{file} has column names but no rows. Get a complete copy.")
    ragged: list[Any] = []

    def set_aside(row: Any) -> str:
        ragged.append(row)
        return "skip" if _is_filler(row.text, delimiter) else "error"

    keys = [str(i) for i in range(len(names))]
    try:
        parsed = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(_squeeze(body) if delimiter == " " else body)),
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
    columns = [column.chunk(0) for column in parsed.combine_chunks().columns]
    return _without_blank_rows(Table(str(file), names, columns, lines + header + 2, delimiter=delimiter))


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


def _without_footnotes(file: File, body: bytes, delimiter: str) -> bytes:
    end, footnotes = len(body), []
    while end > 0:
        start = body.rfind(b"\n", 0, end) + 1
        line = body[start:end].decode()
        if not _is_filler(line, delimiter):
            if not _is_prose(split(line, delimiter), delimiter):
                break
            footnotes.append(line.strip())
        end = max(start - 1, 0)
    if footnotes and end:
        note(f"{file}: the text below the table, from {footnotes[-1][:60]!r} on, is left out.")
    return body[:end]


def _is_prose(cells: Sequence[str], delimiter: str) -> bool:
    numeric = [re.fullmatch(r"[-+\d.,]+", cell) is not None for cell in cells]
    # Split at spaces, prose may well have a number or two among its words.
    return not numeric[0] and 2 * sum(numeric) < len(cells) if delimiter == " " else not any(numeric)


def _without_blank_rows(table: Table) -> Table:
    blank = np.ones(len(table.positions), bool)
    for column in table.columns:
        if pa.types.is_string(column.type):
            trimmed = column if table.delimiter == " " else pc.ascii_trim_whitespace(column)
            blank &= pc.binary_length(trimmed).to_numpy() == 0
        else:
            blank &= column.is_null().to_numpy(zero_copy_only=False)
        if not blank.any():
            break
    if blank.all():
        raise InputError(f"{table.source} has no rows.")
    return table.where(~blank)
